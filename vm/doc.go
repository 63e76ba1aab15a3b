// Package vm runs a command under a stock Debian kernel with the nfcsim
// driver loaded, in QEMU. Call [Run].
//
// It needs an amd64 Debian host with the qemu-system-x86 package. It needs
// neither root nor KVM, which it uses only if NFCSEC_ACCEL=kvm is set. The
// first use of a kernel downloads it with apt-get into nfcsecd under
// [os.UserCacheDir]; delete that folder to move to newer kernels.
//
// The guest has no network beyond loopback. It sees the host's files at their
// usual paths, and whatever it writes stays in its own memory, so any host
// program runs there unchanged, as root. /run, /dev, /proc and /sys are the
// guest's own, debugfs is mounted, and TMPDIR is a tmpfs. Standard input is
// empty. Busybox fills in for commands that the host lacks, and modprobe knows
// nfcsim, port100, pn533_usb, nci, vhci-hcd, ext4 and virtio_blk.
package vm
