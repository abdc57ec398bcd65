/* Preloaded into baresip 1.0, which has no setting to keep its RTP and DNS sockets off other interfaces. */
#define _GNU_SOURCE
#include <netinet/in.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

int bind(int fd, const struct sockaddr *address, socklen_t length)
{
    union { struct sockaddr any; struct sockaddr_in v4; struct sockaddr_in6 v6; } copy;

    if (length <= sizeof copy) {
        address = memcpy(&copy, address, length);
        if (copy.any.sa_family == AF_INET && copy.v4.sin_addr.s_addr == htonl(INADDR_ANY))
            copy.v4.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
        if (copy.any.sa_family == AF_INET6 && IN6_IS_ADDR_UNSPECIFIED(&copy.v6.sin6_addr))
            copy.v6.sin6_addr = in6addr_loopback;
    }
    return syscall(SYS_bind, fd, address, length);
}
