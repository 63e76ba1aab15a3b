package vm

import (
	"bytes"
	"context"
	"debug/elf"
	"encoding/binary"
	"os"
	"os/exec"
)

// Fields of the x86 boot protocol's header (Documentation/arch/x86/boot.rst).
const (
	setupSectorsField  = 0x1f1
	payloadOffsetField = 0x248
	payloadLengthField = 0x24c
	bootHeaderSize     = 0x250
	sectorSize         = 512
	sizeTrailer        = 4 // the build appends the uncompressed size to the payload
)

// decompressors names the host program for each payload's magic number.
var decompressors = map[string]string{"\xfd7zXZ\x00": "xz", "\x28\xb5\x2f\xfd": "zstd"}

// installImage copies a kernel image. A kernel that decompresses itself under
// emulation spends seconds on it at every boot, so where the host can do that
// job once, and QEMU can enter the result directly, the copy is uncompressed.
func installImage(ctx context.Context, src, dst string) error {
	image, err := os.ReadFile(src)
	if err != nil {
		return err
	}
	if plain, ok := decompress(ctx, payload(image)); ok && hasPVHEntry(plain) {
		image = plain
	}
	return os.WriteFile(dst, image, 0o644)
}

// payload returns the compressed kernel inside a bzImage, or nil.
func payload(image []byte) []byte {
	if len(image) < bootHeaderSize {
		return nil
	}
	start := (int64(image[setupSectorsField])+1)*sectorSize + int64(binary.LittleEndian.Uint32(image[payloadOffsetField:]))
	end := start + int64(binary.LittleEndian.Uint32(image[payloadLengthField:])) - sizeTrailer
	if end < start || end > int64(len(image)) {
		return nil
	}
	return image[start:end]
}

func decompress(ctx context.Context, data []byte) ([]byte, bool) {
	for magic, program := range decompressors {
		if bytes.HasPrefix(data, []byte(magic)) {
			cmd := exec.CommandContext(ctx, program, "-dc")
			cmd.Stdin = bytes.NewReader(data)
			plain, err := cmd.Output()
			return plain, err == nil
		}
	}
	return nil, false
}

// hasPVHEntry reports whether vmlinux has the ELF note that QEMU boots by.
func hasPVHEntry(vmlinux []byte) bool {
	const noteTypeAndOwner = "\x12\x00\x00\x00Xen\x00" // XEN_ELFNOTE_PHYS32_ENTRY
	file, err := elf.NewFile(bytes.NewReader(vmlinux))
	if err != nil || file.Section(".notes") == nil {
		return false
	}
	notes, err := file.Section(".notes").Data()
	return err == nil && bytes.Contains(notes, []byte(noteTypeAndOwner))
}
