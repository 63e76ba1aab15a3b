VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)
LDFLAGS := -s -w -X github.com/nfcsecd/nfcsecd/internal/version.release=$(VERSION)
BUILD := CGO_ENABLED=0 go build -trimpath -ldflags '$(LDFLAGS)'
KERNEL ?= 6.12
IN_VM := PATH="$(CURDIR)/bin:$$PATH" bin/tools/nfcvm -kernel $(KERNEL)
GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

.PHONY: build tools demo test test-unit test-vm lint fuzz bench clean

build:
	$(BUILD) -o bin/ ./cmd/...

tools: build
	@vm/need qemu-system-x86 xz-utils
	$(BUILD) -o bin/tools/ ./vm/cmd/nfcvm ./internal/cmd/...

demo: tools
	@echo "Booting Linux $(KERNEL) in QEMU. The first run downloads it with apt-get."
	@$(IN_VM) -- bin/tools/demo

test: test-unit test-vm

test-unit:
	@vm/need gcc libc6-dev socat python3
	go test -race ./...

# The race detector is too slow under emulation.
test-vm:
	@vm/need qemu-system-x86 xz-utils socat python3
	CGO_ENABLED=0 go test -tags vm -run '^TestVM' -p 1 -parallel 8 -timeout 18m ./...

lint:
	@unformatted=$$(gofmt -l .); [ -z "$$unformatted" ] || { echo "run gofmt -w on: $$unformatted"; exit 1; }
	go vet -tags vm ./...
	GOOS=darwin go vet ./nfcsec/...
	GOOS=windows go vet ./nfcsec/...
	go run $(GOLANGCI_LINT) run

FUZZTIME ?= 2m
fuzz:
	@grep -rEo --include='*_test.go' '^func Fuzz[A-Za-z]+' . | while IFS=': ' read -r file _ target; do \
		echo "$$target"; go test -run '^$$' -fuzz "^$$target$$" -fuzztime $(FUZZTIME) "$$(dirname "$$file")" || exit; \
	done

bench: tools
	$(IN_VM) -timeout 30m -- bin/tools/bench

clean:
	rm -rf bin dist
