// This program sends a greeting to the peer's service "notes" and prints the answer.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/nfcsecd/nfcsecd/socket"
)

func main() {
	conn, err := socket.Client{}.Connect(context.Background(), "notes")
	if err != nil {
		log.Fatal(err)
	}
	_, err = fmt.Fprintln(conn, "hello")
	if err = errors.Join(err, conn.CloseWrite()); err == nil {
		_, err = io.Copy(os.Stdout, conn) // A broken channel is an error, never end of file.
	}
	if err = errors.Join(err, conn.Close()); err != nil {
		log.Fatal(err)
	}
}
