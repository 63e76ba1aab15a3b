# Unpacks Wine into the folder $1, and installs nothing. Debian 12's Wine has no PC/SC, so this one
# is Debian 13's, from the mirror that apt uses. The PC/SC library must match this machine's pcscd.
root=$1
[ ! -d "$root" ] || exit 0
work=$root.$$
trap 'rm -rf "$work"' EXIT
mkdir -p "$work/lists/partial" "$work/root"
cd "$work"

. /etc/os-release
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' "Codename: $VERSION_CODENAME" | head -n 1)
echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror trixie main" >sources.list
apt13() {
	apt-get -o Dir::Etc::SourceList="$work/sources.list" -o Dir::Etc::SourceParts=- -o Dir::State::Lists="$work/lists" \
		-o Dir::Cache="$work" -o Acquire::Languages=none "$@"
}
apt13 update
apt13 download wine64 libwine libc6 libunwind8 libz-mingw-w64
apt-get download libpcsclite1
for deb in ./*.deb; do dpkg-deb -x "$deb" root; done

# libwine's postinst makes this copy, with the mark of Wine's own libraries.
zlib=root/usr/lib/x86_64-linux-gnu/wine/x86_64-windows/zlib1.dll
cp --remove-destination root/usr/x86_64-w64-mingw32/lib/zlib1.dll "$zlib"
{ printf 'Wine builtin DLL'; head -c 16 /dev/zero; } | dd of="$zlib" bs=1 seek=64 conv=notrunc

mv -T root "$root" || [ -d "$root" ]
