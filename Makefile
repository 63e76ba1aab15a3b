# A command that fails anywhere in a recipe fails the recipe.
SHELL := bash
.SHELLFLAGS := -eo pipefail -c

# docs/packaging.md describes the variables.
VERSION ?= $(file <internal/api/version/VERSION)
GO_LDFLAGS ?= -s -w
# Distributions set LDFLAGS for the C linker, and Go's users for Go's.
PACKAGERS_LDFLAGS := $(if $(filter -Wl% -specs% -f% -L% -O% -m% -pie,$(LDFLAGS)),-extldflags "$(LDFLAGS)" $(if $(findstring now,$(LDFLAGS)),-bindnow),$(LDFLAGS))
BUILD := go build -ldflags '$(GO_LDFLAGS) $(PACKAGERS_LDFLAGS) -X github.com/nfcsecd/nfcsecd/internal/api/version.release=$(VERSION)'
BIN ?= bin
KERNEL ?= 6.12
IN_VM := PATH="$(CURDIR)/bin:$$PATH" bin/tools/nfcvm -kernel $(KERNEL)
WITH_NCI := -module internal/testrig/emu/ncipipe/ncipipe.c
FOR_VM_TESTS := qemu-system-x86 xz-utils socat python3 gcc libc6-dev mmdebstrap genext2fs uidmap lintian curl openssh-client \
	dosfstools exfatprogs exfat-fuse ntfs-3g
# pcscd itself is only unpacked, so that the machine gains no service.
FOR_PCSCD := libsystemd0 libudev1
GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
# A tool that runs for seconds is not worth optimising for minutes.
RUN_ONCE := go run -gcflags=github.com/...='-N -l -dwarf=false'
GOMOBILE_VERSION := v0.0.0-20261202152028-1141fba19917
# These build for other systems than Linux too.
PORTABLE := ./nfcsec/... ./socket ./device/...
COMMANDS := ./cmd/nfcsec ./cmd/nfcsec-provision
NFPM ?= $(RUN_ONCE) github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0

PREFIX ?= /usr/local
# The bus and polkit look for policy only here, whatever the prefix.
POLICYDIR ?= /usr/share
LICENSEDIR ?= $(PREFIX)/share/licenses/nfcsecd
SYSTEMD ?= yes
DIST ?= dist
ARCHES ?= amd64 arm64 arm6 windows
MAINTAINER ?= nfcsecd developers <nfcsecd@example.invalid>

# With the same settings everywhere, each package is compiled once.
export CGO_ENABLED ?= 0
override GOFLAGS := $(sort -trimpath -buildvcs=false $(GOFLAGS))
export GOFLAGS
# An archive's files have the time of its commit. Another project's git tree around it says nothing.
ifndef SOURCE_DATE_EPOCH
SOURCE_DATE_EPOCH := $(shell [ -e .git ] && git log -1 --format=%ct 2>/dev/null || stat -c %Y go.mod)
endif
export SOURCE_DATE_EPOCH

.PHONY: build build-windows test-windows bench-device tools install install-provision demo-provision package check-packages demo demo-pn532 demo-reader test test-arm test-images test-unit test-vm lint fuzz search bench bench-pn532 bench-phone bench-reader bench-files bench-calls bench-fleet soak clean

build:
	$(BUILD) -o $(BIN)/ ./cmd/...
	GOARCH= go run ./packaging/gendoc $(BIN)/share $(BIN)/share-provision

build-windows:
	GOOS=windows GOARCH=amd64 $(BUILD) -o $(BIN)/ $(COMMANDS)

tools: build
	@vm/need qemu-system-x86 xz-utils
	$(BUILD) -o bin/tools/ ./vm/cmd/nfcvm ./integration/cmd/...

install-tree = (cd $1 && find . -type f) | while read -r f; do install -Dm644 "$1/$$f" "$(DESTDIR)$(PREFIX)/share/$$f" || exit; done

# It builds only if nothing is built, so that sudo make install needs no Go.
install:
	@[ -d $(BIN)/share ] || $(MAKE) build
	install -D -t "$(DESTDIR)$(PREFIX)/bin" $(BIN)/nfcsecd $(BIN)/nfcsec
ifeq ($(SYSTEMD),yes)
	install -Dm644 -t "$(DESTDIR)$(PREFIX)/lib/systemd/system" systemd/nfcsecd.service systemd/nfcsecd.socket systemd/nfcsec-serve@.service
	sed -i 's|@BINDIR@|$(PREFIX)/bin|' "$(DESTDIR)$(PREFIX)/lib/systemd/system/"{nfcsecd,nfcsec-serve@}.service
	install -Dm644 -t "$(DESTDIR)$(PREFIX)/share/nfcsecd" systemd/pn532.conf
	install -Dm644 systemd/sysusers.conf "$(DESTDIR)$(PREFIX)/lib/sysusers.d/nfcsecd.conf"
	install -Dm644 -t "$(DESTDIR)$(PREFIX)/share/dbus-1/system-services" dbus/org.nfcsec.Daemon1.service
else ifneq ($(SYSTEMD),no)
	$(error SYSTEMD must be yes or no)
endif
	install -Dm644 -t "$(DESTDIR)$(LICENSEDIR)" LICENSE
	install -Dm644 -t "$(DESTDIR)$(PREFIX)/share/dbus-1/interfaces" dbus/org.nfcsec.Daemon1.xml
	install -Dm644 -t "$(DESTDIR)$(POLICYDIR)/dbus-1/system.d" dbus/org.nfcsec.Daemon1.conf
	install -Dm644 -t "$(DESTDIR)$(POLICYDIR)/polkit-1/actions" dbus/org.nfcsec.policy
	install -Dm644 -t "$(DESTDIR)$(POLICYDIR)/polkit-1/rules.d" dbus/org.nfcsec.pcscd.rules
	install -Dm644 -t "$(DESTDIR)$(PREFIX)/share/doc/nfcsecd" README.md SECURITY.md
	install -Dm644 -t "$(DESTDIR)$(PREFIX)/share/doc/nfcsecd/docs" docs/*
	@for f in $$(find examples -type f); do install -D -m "$$([ -x "$$f" ] && echo 755 || echo 644)" "$$f" "$(DESTDIR)$(PREFIX)/share/doc/nfcsecd/$$f" || exit; done
	@$(call install-tree,$(BIN)/share)
	[ -e "$(DESTDIR)/etc/nfcsec/nfcsecd.toml" ] || install -Dm644 -t "$(DESTDIR)/etc/nfcsec" packaging/nfcsecd.toml

# The board's side needs systemd; the laptop's does not.
install-provision:
	@[ -d $(BIN)/share-provision ] || $(MAKE) build
	install -D -t "$(DESTDIR)$(PREFIX)/bin" $(BIN)/nfcsec-provision
ifeq ($(SYSTEMD),yes)
	install -Dm644 -t "$(DESTDIR)$(PREFIX)/lib/systemd/system" systemd/nfcsec-provision.service
	sed -i 's|@BINDIR@|$(PREFIX)/bin|' "$(DESTDIR)$(PREFIX)/lib/systemd/system/nfcsec-provision.service"
	install -Dm644 -t "$(DESTDIR)$(PREFIX)/lib/systemd/system" systemd/visit/nfcsec-sshd.socket systemd/visit/nfcsec-sshd@.service
	install -Dm644 systemd/visit/sysusers.conf "$(DESTDIR)$(PREFIX)/lib/sysusers.d/nfcsec-provision.conf"
	install -D -t "$(DESTDIR)$(PREFIX)/share/nfcsec-provision" systemd/visit/status systemd/visit/logs
	for name in status logs ssh; do \
		sed 's|@BINDIR@|$(PREFIX)/bin|; s|@SHAREDIR@|$(PREFIX)/share/nfcsec-provision|' systemd/visit/$$name.conf | \
			install -Dm644 /dev/stdin "$(DESTDIR)$(PREFIX)/lib/systemd/system/nfcsec-serve@$$name.service.d/10-board.conf" || exit; \
	done
endif
	install -Dm644 -t "$(DESTDIR)$(LICENSEDIR:%/nfcsecd=%/nfcsec-provision)" LICENSE
	@$(call install-tree,$(BIN)/share-provision)

package:
	@for arch in $(ARCHES); do VERSION='$(VERSION)' MAINTAINER='$(MAINTAINER)' DIST='$(DIST)' NFPM="$(NFPM)" packaging/build $$arch || exit; done

check-packages: package
	@vm/need unzip rpm cpio qemu-user lintian
	ROOT='$(CURDIR)' packaging/check '$(DIST)'
	packaging/check-source

demo: tools
	@echo "Booting Linux $(KERNEL) in QEMU. The first run downloads it with apt-get."
	@$(IN_VM) -- bin/tools/demo

demo-provision:
	@vm/need $(FOR_VM_TESTS)
	@echo "Booting a Debian with NetworkManager and simulated Wi-Fi in QEMU. That takes a few minutes, and longer the first time."
	@go test -tags vm -count 1 -timeout 0 -v -run '^TestVMLongDemoProvision$$' ./integration | sed -nE 's/^ *\| //p; /^FAIL|_test.go:.*step_.*:/p'

demo-pn532: build
	@PATH="$(CURDIR)/$(BIN):$$PATH" go run ./integration/cmd/demo -pn532

demo-reader: build
	@vm/need $(FOR_PCSCD)
	@PATH="$(CURDIR)/$(BIN):$$PATH" go run ./integration/cmd/demo -reader

test: test-unit test-vm

# These repeat one job very many times, and other tests watch that job for races.
WITHOUT_RACE := ^(TestSearchOfOwners|TestAnAppOutsideTheCheckoutSetsBoardsUp)$$
# Big-number arithmetic shares no memory, and is ten times slower when watched.
test-unit:
	@vm/need gcc libc6-dev git socat python3 python3-dbus python3-gi dbus-daemon dbus-bin tshark curl openssh-client cryptsetup-bin \
		libsystemd-dev xdg-dbus-proxy man-db librsvg2-bin zbar-tools $(FOR_PCSCD)
	CGO_ENABLED=1 go test -race -timeout 45m -gcflags=filippo.io/bigmod=-race=false -gcflags=math/big=-race=false \
		-gcflags=./nfcsec/internal/p192=-race=false -skip '$(WITHOUT_RACE)' ./...
	go test -run '$(WITHOUT_RACE)' ./internal/apps/provision/board ./integration

# The race detector is too slow under emulation.
test-vm:
	@vm/need $(FOR_VM_TESTS)
	@vm/test -run '^TestVM' -skip '^TestVMLong'

test-images:
	@vm/need $(FOR_VM_TESTS) e2fsprogs
	@vm/test -run '^TestVMLongImage'

# The first run downloads Wine, which is only unpacked.
test-windows:
	@vm/need $(FOR_PCSCD) iproute2 socat openssh-client debian-archive-keyring
	go test -tags wine -count 1 -timeout 30m -v -run '^TestWindows$$' ./integration

# qemu-user cannot start other arm programs, and does not pass on SO_PEEK_OFF, which
# every connection to the daemon's socket uses. So these packages are left out.
NOT_UNDER_QEMU := /(integration|vm|vmtest|control|guarded|sockserver|socket|contacts|pcsc|provision/board)(/|$$)
test-arm:
	@vm/need qemu-user
	@for target in arm64:aarch64 arm:arm; do \
		GOARCH=$${target%:*} GOARM=6 go test -vet=off -timeout 60m -exec qemu-$${target#*:} -skip '^TestSearch$$' $$(go list ./... | grep -Ev '$(NOT_UNDER_QEMU)') || exit; \
	done

lint:
	@unformatted=$$(gofmt -l .); [ -z "$$unformatted" ] || { echo "run gofmt -w on: $$unformatted"; exit 1; }
	go vet -tags vm,wine ./...
	GOOS=windows GOARCH=amd64 go build $(PORTABLE) $(COMMANDS)
	GOOS=darwin GOARCH=arm64 go build $(PORTABLE) $(COMMANDS)
	GOOS=android GOARCH=arm64 go build $(PORTABLE)
	packaging/check-bindings $(GOMOBILE_VERSION)
	$(RUN_ONCE) $(GOLANGCI_LINT) run

# Shrinking each new input for long would use up the time of a slow target.
FUZZTIME ?= 2m
fuzz:
	@grep -rEo --include='*_test.go' '^func Fuzz[A-Za-z]+' . | while IFS=': ' read -r file _ target; do \
		echo "$$target"; go test -run '^$$' -fuzz "^$$target$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 20x "$$(dirname "$$file")" || exit; \
	done

PAIRS ?= 0
search:
	go test -timeout 8h -run '^TestSearch$$' -v ./internal/daemon/stack -pairs $(PAIRS)
	go test -timeout 1h -run '^TestSearchOfOwners$$' ./internal/apps/provision/board -steps 6
	go test -timeout 1h -run '^TestSearchOfOwnersFinds' ./integration -every-rule

bench: tools
	@vm/need gcc libc6-dev
	@$(IN_VM) $(WITH_NCI) -processors 2 -timeout 90m -- bin/tools/bench $(ARGS)
	@[ -n "$(ARGS)" ] || $(MAKE) -s bench-pn532 bench-phone bench-reader bench-files bench-calls bench-fleet bench-device

bench-pn532 bench-phone bench-reader bench-files bench-calls: bench-%: tools
	@PATH="$(CURDIR)/bin:$$PATH" bin/tools/bench -parts $* $(ARGS)

bench-fleet:
	@go test -v -run '^TestTripsAndBytesForNewRevocations$$' -bench '^BenchmarkTapInALargeFleet$$' -benchtime 500x ./internal/daemon/stack

bench-device:
	@vm/need $(FOR_PCSCD)
	@go test -run '^$$' -bench . -benchtime 100x ./device

soak: tools
	@vm/need $(FOR_VM_TESTS)
	go test -run LossyAir ./internal/link/pn532 -lossy-bytes 1000000
	go test -timeout 30m -run PhoneOnAPN532 ./integration -lift-stride 1
	@vm/test -run '^TestVMLong' -skip '^TestVMLongImage'
	@$(IN_VM) -timeout 60m -- bin/tools/soak $(ARGS)
	@$(IN_VM) -timeout 60m -- bin/tools/soak -medium pn533 -links 200 -plugs 50 $(ARGS)
	@$(IN_VM) -processors 2 -timeout 60m -- bin/tools/soak -medium pn533 -links 200 $(ARGS)
	@$(IN_VM) $(WITH_NCI) -timeout 60m -- bin/tools/soak -medium nci -links 200 $(ARGS)

clean:
	rm -rf bin dist
