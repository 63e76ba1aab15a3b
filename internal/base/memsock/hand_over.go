package memsock

import (
	"io"
	"syscall"
)

// HandOver makes a new socket, sends one end of it along with a line, and returns the other end.
func (c *Conn) HandOver(line string) (*Conn, error) {
	ours, theirs := Pair()
	if err := c.enclose(theirs); err != nil {
		return nil, err
	}
	if _, err := io.WriteString(c, line); err != nil {
		ours.Close()
		return nil, err
	}
	return ours, nil
}

func (c *Conn) enclose(theirs *Conn) error {
	defer c.lock()()
	if c.other.inShut {
		return syscall.EPIPE
	}
	c.other.handedOver = append(c.other.handedOver, theirs)
	return nil
}

// TakeHandedOver returns the socket that came with the line just read, or nil if c has been closed.
func (c *Conn) TakeHandedOver() *Conn {
	defer c.lock()()
	if len(c.own.handedOver) == 0 {
		return nil
	}
	first := c.own.handedOver[0]
	c.own.handedOver = c.own.handedOver[1:]
	return first
}
