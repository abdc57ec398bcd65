/* Preloaded into Chromium, which otherwise connects a UDP socket to a public address to learn whether IPv6 has
 * a route. Here it can connect to 127.0.0.0/8 and to Unix sockets, and to nothing else. */

#define _DEFAULT_SOURCE
#include <errno.h>
#include <netinet/in.h>
#include <sys/syscall.h>
#include <unistd.h>

int connect(int socket, const struct sockaddr *address, socklen_t length) {
    const struct sockaddr_in *ipv4 = (const struct sockaddr_in *)address;
    if (address->sa_family == AF_INET6 ||
        (address->sa_family == AF_INET && ntohl(ipv4->sin_addr.s_addr) >> 24 != 127)) {
        errno = ENETUNREACH;
        return -1;
    }
    return syscall(SYS_connect, socket, address, length);
}
