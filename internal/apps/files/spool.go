package files

import (
	"cmp"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"fmt"
	"io"
	"math"
	"os"
	"runtime"

	"github.com/nfcsecd/nfcsecd/internal/base/private"
)

// maxHeld is how much of standard input or a pipe is held in memory. More goes to a spool.
const maxHeld = 4 << 20

// A spool keeps a long input on disk until it is sent. Its file goes with the process, and is encrypted
// with a key that only this process has.
type spool struct {
	file *os.File
	key  cipher.Block
}

// spoolFolder avoids /tmp, which is often in memory.
func spoolFolder() string {
	usual := "/var/tmp"
	if runtime.GOOS == "windows" {
		usual = os.TempDir()
	}
	return cmp.Or(os.Getenv("TMPDIR"), usual)
}

func cannotSpool(err error) error {
	return fmt.Errorf("cannot keep the input in %q until it is sent: %w; set TMPDIR to a folder with room, or send a file", spoolFolder(), cause(err))
}

func newSpool() (*spool, error) {
	file, err := private.CreateScratch(spoolFolder())
	if err != nil {
		return nil, cannotSpool(err)
	}
	var key [32]byte
	defer clear(key[:])
	rand.Read(key[:])
	block, err := aes.NewCipher(key[:])
	return &spool{file, block}, err
}

// stream starts at the same place each time, since the key encrypts only one text. The file's
// hash is checked as it is sent, so that needs no tag.
func (s *spool) stream() cipher.Stream { return cipher.NewCTR(s.key, make([]byte, aes.BlockSize)) }

// writer is for the one pass that fills the spool.
func (s *spool) writer() io.Writer { return cipher.StreamWriter{S: s.stream(), W: s} }

func (s *spool) Write(b []byte) (int, error) {
	n, err := s.file.Write(b)
	if err != nil {
		return n, sourceError{cannotSpool(err)}
	}
	return n, nil
}

func (s *spool) reader() io.Reader {
	return cipher.StreamReader{S: s.stream(), R: io.NewSectionReader(s.file, 0, math.MaxInt64)}
}
