// Bench measures nfcsecd beside a plain kernel LLCP stream socket, in turn and
// in one boot. It runs in the virtual machine: see make bench.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
)

var (
	rounds = flag.Int("rounds", 5, "how often to run baseline and product in turn")
	parts  = flag.String("parts", "polls,streams,links,memory,readers,pn533,nci,trace", "what to measure")
	plot   = flag.Bool("plot", false, "measure nothing; turn this program's output on stdin into an SVG")
)

func main() {
	flag.Parse()
	var err error
	if *plot {
		err = drawPlot(os.Stdin, os.Stdout)
	} else {
		err = run(context.Background())
	}
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	for name := range strings.SplitSeq(*parts, ",") {
		part := map[string]func(context.Context, *table) error{
			"streams": nfcsim.streams, "links": links, "polls": polls, "memory": memory, "readers": readers, "trace": trace,
			"pn533": controllers(emu.PN533), "nci": controllers(emu.NCI), "pn532": boards,
		}[name]
		if part == nil {
			return fmt.Errorf("unknown part %q; see -help", name)
		}
		var t table
		if err := errors.Join(part(ctx, &t), t.print(os.Stdout)); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}
