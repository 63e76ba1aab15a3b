/* Swaps a greeting with a peer that meets at "notes", through D-Bus.
 * Build with: cc -o sdbus_meet sdbus_meet.c -lsystemd */
#include <err.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <systemd/sd-bus.h>
#include <unistd.h>

int main(void)
{
	static const char greeting[] = "hello\n";
	sd_bus_error error = SD_BUS_ERROR_NULL;
	sd_bus_message *reply;
	sd_bus *bus;
	const char *channel;
	char buffer[1024];
	int fd, first, r;
	ssize_t n;

	if ((r = sd_bus_open_system(&bus)) < 0)
		errx(1, "the system bus: %s", strerror(-r));
	/* A timeout of 0 waits for a tap without end, so the bus must not give up first. */
	sd_bus_set_method_call_timeout(bus, UINT64_MAX);
	if (sd_bus_call_method(bus, "org.nfcsec.Daemon1", "/org/nfcsec", "org.nfcsec.Manager1", "Meet", &error, &reply,
			       "sa{sv}", "notes", 1, "timeout", "u", 0) < 0)
		errx(1, "%s", error.message);
	if ((r = sd_bus_message_read(reply, "hob", &fd, &channel, &first)) < 0)
		errx(1, "the reply: %s", strerror(-r));

	/* The descriptor belongs to the reply, and lasts as long as that. */
	if (send(fd, greeting, strlen(greeting), MSG_NOSIGNAL) != (ssize_t)strlen(greeting) || shutdown(fd, SHUT_WR) < 0)
		err(1, "send");
	while ((n = read(fd, buffer, sizeof buffer)) > 0)
		fwrite(buffer, 1, n, stdout);
	if (n < 0)
		err(1, "the channel broke");
	sd_bus_message_unref(reply);
	sd_bus_flush_close_unref(bus);
	return 0;
}
