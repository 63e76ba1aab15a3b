#!/nfcvm/bin/busybox sh
# Process 1 of the guest. Any failure ends it, which stops the machine with the
# reason on the console. Busybox runs its applets without looking at PATH, but
# it needs /proc for that.
set -eu

# Lay a tmpfs over the host's files and make that the root.
enter_host_root() {
	/nfcvm/bin/busybox mkdir -p /proc /host /memory /new /lib/modules
	/nfcvm/bin/busybox mount -t proc proc /proc
	release=$(uname -r)
	ln -s /nfcvm/modules "/lib/modules/$release"
	modules=
	for name in virtio_pci virtio_console 9pnet_virtio 9p overlay nfcsim virtio_blk; do
		if [ -e "/nfcvm/modules/$name.ko" ]; then modules="$modules $name"; fi
	done
	modprobe -a $modules

	mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
	mount -t tmpfs -o mode=755 tmpfs /memory
	mkdir /memory/upper /memory/work
	mount -t overlay -o lowerdir=/host,upperdir=/memory/upper,workdir=/memory/work overlay /new
	mount -t tmpfs -o mode=755 tmpfs /new/run
	mount -t proc proc /new/proc
	cp -a /nfcvm /init /new/run/
	mv /new/run/init /new/run/nfcvm/init
	exec switch_root /new /run/nfcvm/bin/busybox sh /run/nfcvm/init command
}

mount_own_files() {
	mount -t devtmpfs devtmpfs /dev
	mount -t sysfs sysfs /sys
	mount -t debugfs debugfs /sys/kernel/debug
	mount -t cgroup2 cgroup2 /sys/fs/cgroup
	modules=/lib/modules/$(uname -r)
	mkdir -p /dev/pts "$modules"
	mkdir -m 1777 /dev/shm /run/tmp /run/lock
	mount -t devpts devpts /dev/pts
	mount --bind /run/nfcvm/modules "$modules"
	ln -s /proc/self/fd /dev/fd
	ln -s fd/0 /dev/stdin
	ln -s fd/1 /dev/stdout
	ln -s fd/2 /dev/stderr
	/run/nfcvm/bin/busybox --install -s /run/nfcvm/bin
}

# Open the two ports to the host as descriptors 3 and 4. The driver adds them
# in the background; the host's timeout bounds the wait.
open_ports() {
	until set -- /dev/vport*p1 /dev/vport*p2 && [ -c "$1" ] && [ -c "$2" ]; do usleep 10000; done
	exec 3>"$1" 4>"$2"
}

# A port can be opened only once, so the command writes to pipes, where
# /dev/stdout works. Its control group catches whatever it leaves running.
run_command() {
	cd /run/nfcvm
	mkfifo -m 666 stdout stderr
	mkdir /sys/fs/cgroup/command
	cat stdout >&3 &
	cat stderr >&4 &
	status=0
	(
		exec </dev/null >stdout 2>stderr 3>&- 4>&-
		echo 0 >/sys/fs/cgroup/command/cgroup.procs
		. ./command
	) || status=$?
	echo 1 >/sys/fs/cgroup/command/cgroup.kill
	wait
	# The kernel holds back a message that lacks a newline until the next one.
	echo "nfcvm: exit status $status" >/dev/kmsg
	for port in 3 4; do
		{ cat end && echo "$status"; } >&$port
	done
}

[ "${1-}" = command ] || enter_host_root
mount_own_files
ip link set lo up
open_ports
echo 7 >/proc/sys/kernel/printk
run_command
# The host stops the machine once it has read both ports to their end.
while :; do sleep 60; done
