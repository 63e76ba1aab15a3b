# Add this to a Flatpak's manifest. Channels come as descriptors, so it needs no access to the socket.
finish-args:
  - --system-talk-name=org.nfcsec.Daemon1
# An app that uses sd-bus needs a recent xdg-dbus-proxy on the host: 0.1.4 drops its connection.
