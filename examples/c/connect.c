/* Sends a greeting to the peer's service "notes" and prints the answer.
 * Build with: cc -o connect connect.c */
#include <err.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>

int main(void)
{
	static const char request[] = "CONNECT notes\nhello\n";
	const char *path = getenv("NFCSEC_SOCKET");
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	char buffer[1025];
	size_t n;

	snprintf(address.sun_path, sizeof address.sun_path, "%s", path ? path : "/run/nfcsec/nfcsec.sock");
	int fd = socket(AF_UNIX, SOCK_STREAM, 0);
	if (fd < 0 || connect(fd, (struct sockaddr *)&address, sizeof address) < 0)
		err(1, "%s", address.sun_path);
	if (send(fd, request, strlen(request), MSG_NOSIGNAL) != (ssize_t)strlen(request) || shutdown(fd, SHUT_WR) < 0)
		err(1, "send");

	FILE *incoming = fdopen(fd, "r");
	if (!incoming || !fgets(buffer, sizeof buffer, incoming))
		errx(1, "the daemon did not answer");
	if (strncmp(buffer, "OK", 2) != 0)
		errx(1, "%s", buffer);
	while ((n = fread(buffer, 1, sizeof buffer, incoming)) > 0)
		fwrite(buffer, 1, n, stdout);
	if (ferror(incoming))
		errx(1, "the channel broke");
	return 0;
}
