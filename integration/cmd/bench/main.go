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
	"slices"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/testrig/emu"
)

var (
	rounds = flag.Int("rounds", 5, "how often to run baseline and product in turn")
	parts  = flag.String("parts", "polls,streams,links,memory,rcs380,rcs380-106,pn533,pn533-taps,nci,nci-taps,nci-phone,trace", "what to measure; there are also trace-rcs380, trace-pn533 and, on the host, pn532, phone, reader, files or calls")
	plot   = flag.Bool("plot", false, "measure nothing; turn this program's output on stdin into an SVG")
)

// A part adds its measurements to a table.
type part func(context.Context, *table) error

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
	if !slices.Contains([]string{"pn532", "phone", "reader", "files", "calls"}, *parts) { // Those run on the host.
		if err := keepAirProcessor(); err != nil {
			return err
		}
	}
	for name := range strings.SplitSeq(*parts, ",") {
		measure := map[string]part{
			"streams": nfcsim.streams, "links": links, "polls": polls, "memory": memory, "trace": trace,
			"trace-rcs380": traceReader(emu.RCS380), "trace-pn533": traceReader(emu.PN533),
			"rcs380": readers(424), "rcs380-106": readers(106), "pn532": boards, "reader": cardReader, "files": files, "calls": calls,
			"pn533": controllerStreams(emu.PN533), "pn533-taps": controllerTaps(emu.PN533),
			"nci": controllerStreams(emu.NCI), "nci-taps": controllerTaps(emu.NCI),
			"phone": phoneOnPN532, "nci-phone": phoneOnNCI,
		}[name]
		if measure == nil {
			return fmt.Errorf("unknown part %q; see -help", name)
		}
		var t table
		if err := errors.Join(measure(ctx, &t), t.print(os.Stdout)); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}
