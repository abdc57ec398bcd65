/* Asterisk and linphone find their own address by connecting a UDP socket to a public one. Refuse that. */
#define _GNU_SOURCE
#include <errno.h>
#include <netinet/in.h>
#include <sys/syscall.h>
#include <unistd.h>

static int is_outside(const struct sockaddr *address)
{
    const struct in6_addr *v6 = &((const struct sockaddr_in6 *)address)->sin6_addr;

    if (address->sa_family == AF_INET)
        return ntohl(((const struct sockaddr_in *)address)->sin_addr.s_addr) >> 24 != IN_LOOPBACKNET;
    if (address->sa_family == AF_INET6)
        return IN6_IS_ADDR_V4MAPPED(v6) ? v6->s6_addr[12] != IN_LOOPBACKNET : !IN6_IS_ADDR_LOOPBACK(v6);
    return 0;
}

int connect(int fd, const struct sockaddr *address, socklen_t length)
{
    if (is_outside(address)) {
        errno = ENETUNREACH;
        return -1;
    }
    return syscall(SYS_connect, fd, address, length);
}
