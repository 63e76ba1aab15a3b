# Add this to a Flatpak's manifest. Channels come as descriptors, so it needs no access to the socket.
finish-args:
  - --system-talk-name=org.nfcsec.Daemon1
