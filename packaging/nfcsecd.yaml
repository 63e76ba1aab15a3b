# packaging/build fills in the variables, and lists the staged files under contents.
name: nfcsecd
arch: ${ARCH}
version: ${PACKAGE_VERSION}
version_schema: none
section: net
priority: optional
maintainer: ${MAINTAINER}
license: MIT
description: |-
  encrypted channels between two devices that touch
  Hold two Linux devices together, and programs on them get an encrypted
  socket or a shared secret. The daemon drives the kernel's NFC stack, a PN532
  board or a PC/SC reader, runs NFC-SEC (ECMA-385), and serves a Unix socket and
  D-Bus.
overrides:
  deb:
    depends: [systemd | systemd-sysusers, init-system-helpers (>= 1.54~)]
    recommends: [default-dbus-system-bus | dbus-system-bus, polkitd]
    suggests: [pcscd]
    scripts: {postinstall: packaging/deb/postinst, preremove: packaging/deb/prerm, postremove: packaging/deb/postrm}
  rpm:
    depends: [systemd]
    recommends: [polkit]
    suggests: [pcsc-lite, pcsc-lite-ccid]
    scripts: {postinstall: packaging/rpm/post, preremove: packaging/rpm/preun}
contents:
  - {src: packaging/deb/lintian-overrides, dst: /usr/share/lintian/overrides/nfcsecd, packager: deb, file_info: {mode: 0644}}
