# packaging/build fills in the variables, and lists the staged files under contents.
name: nfcsec-provision
arch: ${ARCH}
version: ${PACKAGE_VERSION}
version_schema: none
section: net
priority: optional
maintainer: ${MAINTAINER}
license: MIT
description: |-
  set up a board that has no screen, by a touch
  Hold a laptop against a new board, and one command gives it its Wi-Fi, its
  name and your ssh key. The same package serves the laptop, the board and the
  machine that prepares the board's image. Its service runs only on a prepared
  board.
overrides:
  deb:
    depends: ["nfcsecd (>= ${PACKAGE_VERSION})", systemd | systemd-sysusers]
    suggests: [network-manager, wpasupplicant, wireless-regdb, openssh-server, iproute2]
    scripts: {postinstall: packaging/provision/deb-after-change, postremove: packaging/provision/deb-after-change}
  rpm:
    depends: ["nfcsecd >= ${PACKAGE_VERSION}"]
    suggests: [NetworkManager-wifi, wireless-regdb, openssh-server, iproute]
    scripts: {postinstall: packaging/provision/rpm-after-change, postremove: packaging/provision/rpm-after-change}
contents:
  - {src: packaging/provision/lintian-overrides, dst: /usr/share/lintian/overrides/nfcsec-provision, packager: deb, file_info: {mode: 0644}}
