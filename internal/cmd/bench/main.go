// Bench measures nfcsecd beside a plain kernel LLCP stream socket, in turn and
// in one boot. It runs in the virtual machine: see make bench.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"os"
)

var rounds = flag.Int("rounds", 5, "how often to run baseline and product in turn")

func main() {
	flag.Parse()
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	size, err := bestWriteSize(ctx)
	if err != nil {
		return err
	}
	fmt.Printf("The baseline is fastest with writes of %d bytes.\n\n", size)
	var t table
	for range *rounds {
		if err := withBaseline(ctx, func(p pair) error { return goodput(&t, baseline, p, size) }); err != nil {
			return err
		}
		if err := withProduct(ctx, func(p pair) error { return goodput(&t, product, p, size) }); err != nil {
			return err
		}
	}
	return t.print(os.Stdout)
}

func goodput(t *table, c column, p pair, writeSize int) error {
	forth, err := oneWay(p.initiator, p.target, bulk, writeSize)
	if err != nil {
		return err
	}
	back, err := oneWay(p.target, p.initiator, bulk, writeSize)
	t.add("One way, from the initiator (kB/s)", c, forth)
	t.add("One way, from the target (kB/s)", c, back)
	return err
}
