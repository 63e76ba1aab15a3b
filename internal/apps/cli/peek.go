package cli

import (
	"bytes"
	"errors"
	"io"
	"os"

	"github.com/nfcsecd/nfcsecd/socket"
)

// peek returns what a file or a pipe has ready, and leaves it unread, so that a command
// that gets no channel has used none of its input. Anything else has nothing ready.
func peek(in *os.File) socket.Early {
	switch info, err := in.Stat(); {
	case err != nil:
	case info.Mode().IsRegular():
		return peekFile(in, info.Size())
	case info.Mode()&os.ModeNamedPipe != 0:
		return peekPipe(in)
	}
	return socket.Early{}
}

func peekFile(in *os.File, size int64) socket.Early {
	offset, err := in.Seek(0, io.SeekCurrent)
	if err != nil || size <= offset { // Files in /proc have no size, and change from read to read.
		return socket.Early{}
	}
	buf := make([]byte, socket.MaxEarly)
	n, err := in.ReadAt(buf, offset)
	return socket.Early{Data: buf[:n], Last: err == io.EOF} //nolint:errorlint // ReadAt does not wrap it.
}

// skipEarly reads what peek returned. It fails if the input is no longer what was sent.
func skipEarly(in io.Reader, early socket.Early) error {
	again := make([]byte, len(early.Data))
	if _, err := io.ReadFull(in, again); err != nil || !bytes.Equal(again, early.Data) {
		return errors.New("standard input changed while the command waited, or another program read it; send a copy")
	}
	return nil
}
