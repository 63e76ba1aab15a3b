package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

var journalFile = flag.String("journal", "", "for the part calls, also measure a file with lines of a journal")

const (
	// tripTime is so long that the programs' own time counts for little.
	tripTime = 300 * time.Millisecond

	bulkSize = 100_000_000
)

// calls measures nfcsec run and serve between paired devices. It needs no virtual machine.
func calls(ctx context.Context, t *table) error {
	return onSim(ctx, nil, func(r *simRig) error {
		if err := pairUp(ctx, r.from, r.to); err != nil {
			return err
		}
		for range *rounds {
			if err := errors.Join(r.tripsOfACall(ctx, t), r.journalCost(ctx, t)); err != nil {
				return err
			}
		}
		return r.callMemory(ctx, t) // One round takes minutes.
	})
}

// offer starts a command that holds a name on the target, and returns a function that ends the command.
func (r *simRig) offer(ctx context.Context, command, name string, args ...string) (cmd *exec.Cmd, stop func(), _ error) {
	cmd = r.to.Command(ctx, "nfcsec", append([]string{command, name}, args...)...)
	if err := cmd.Start(); err != nil {
		return nil, nil, err
	}
	stop = func() { _, _ = cmd.Process.Signal(syscall.SIGTERM), cmd.Wait() }
	if _, err := r.to.Await(ctx, testrig.Offers(name)); err != nil {
		stop()
		return nil, nil, err
	}
	return cmd, stop, nil
}

func (r *simRig) tripsOfACall(ctx context.Context, t *table) error {
	const answer = "admin ran uptime"
	trips := row{name: "A short command, from link-up to its exit: ssh, and run (trips)"}
	sshd, err := net.Listen("unix", r.path("sshd"))
	if err != nil {
		return err
	}
	defer sshd.Close()
	go func() { // The client's output shows a failure.
		_ = testrig.ServeSSH(sshd, &ssh.ServerConfig{PublicKeyCallback: func(ssh.ConnMetadata, ssh.PublicKey) (*ssh.Permissions, error) { return nil, nil }})
	}()
	key := r.path("key")
	for _, side := range []struct {
		column column
		server []string
		client string
	}{
		{baseline, []string{"expose", "ssh", "unix:" + r.path("sshd")},
			fmt.Sprintf("[ -e %s ] || ssh-keygen -q -t ed25519 -N '' -f %[1]s; %s ProxyCommand='nfcsec connect ssh' -i %[1]s -n admin@board uptime", key, testrig.SSHAlone)},
		{product, []string{"serve", "uptime", "--", "printf", answer}, "nfcsec run uptime"},
	} {
		_, stop, err := r.offer(ctx, side.server[0], side.server[1], side.server[2:]...)
		if err != nil {
			return err
		}
		took, err := r.timeTap(ctx, side.client, answer)
		stop()
		if err != nil {
			return err
		}
		t.add(trips, side.column, float64(took)/float64(tripTime))
	}
	return nil
}

// timeTap starts a script while the devices are apart, and times it from the first PDU of the next tap.
func (r *simRig) timeTap(ctx context.Context, script, want string) (time.Duration, error) {
	r.field.MoveTo("")
	if _, err := r.from.Await(ctx, testrig.Unlinked); err != nil {
		return 0, err
	}
	r.field.SetSpeed(0, tripTime)
	defer r.field.SetSpeed(0, 0)
	var output bytes.Buffer
	cmd := r.from.Command(ctx, "sh", "-c", script)
	cmd.Stdout = &output
	messages, err := cmd.StderrPipe()
	if err != nil {
		return 0, err
	}
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	for lines := bufio.NewScanner(messages); lines.Scan() && !strings.Contains(lines.Text(), "waiting for"); {
		continue
	}
	time.Sleep(tripTime) // The request follows that message.
	r.firstPDU.Store(nil)
	r.field.MoveTo(r.path("target"))
	err = cmd.Wait()
	if err != nil || output.String() != want {
		return 0, errors.Join(err, fmt.Errorf("%s printed %q", script, &output))
	}
	return time.Since(*r.firstPDU.Load()), nil
}

// journalCost has the shell write the journal a line at a time.
func (r *simRig) journalCost(ctx context.Context, t *table) error {
	if *journalFile == "" {
		return nil
	}
	journal, err := os.ReadFile(*journalFile)
	if err != nil {
		return err
	}
	_, stop, err := r.offer(ctx, "serve", "logs", "--", "sh", "-c", `while IFS= read -r line; do printf '%s\n' "$line"; done <"$0"`, *journalFile)
	if err != nil {
		return err
	}
	defer stop()
	before := r.crossed.Load()
	got, err := r.from.Command(ctx, "nfcsec", "run", "logs").Output()
	if err != nil || !bytes.Equal(got, journal) {
		return errors.Join(err, testrig.ErrCorrupt)
	}
	cost := row{name: "A journal: its size, and what crosses (bytes)"}
	t.add(cost, baseline, float64(len(journal)))
	t.add(cost, product, float64(r.crossed.Load()-before))
	return nil
}

type zeros struct{}

func (zeros) Read(b []byte) (int, error) {
	clear(b)
	return len(b), nil
}

func (r *simRig) callMemory(ctx context.Context, t *table) error {
	for _, bulk := range []struct {
		name   string
		column column
		data   io.Reader
		size   int64
	}{
		{"100 MB of random data", baseline, rand.NewChaCha8([32]byte{}), 1},
		{"100 MB of random data", product, rand.NewChaCha8([32]byte{}), bulkSize},
		{"1 GB of zeros", baseline, zeros{}, 1},
		{"1 GB of zeros", product, zeros{}, 10 * bulkSize},
	} {
		caller, server, err := r.peaksOfAnEcho(ctx, bulk.data, bulk.size)
		if err != nil {
			return err
		}
		t.add(row{name: "Peak of run: 1 byte, and " + bulk.name + " each way (MiB)"}, bulk.column, caller)
		t.add(row{name: "Peak of serve: 1 byte, and " + bulk.name + " each way (MiB)"}, bulk.column, server)
	}
	return nil
}

// peaksOfAnEcho sends data through cat, and returns the most memory that each side has had resident.
func (r *simRig) peaksOfAnEcho(ctx context.Context, data io.Reader, size int64) (caller, server float64, _ error) {
	serve, stop, err := r.offer(ctx, "serve", "echo", "--", "cat")
	if err != nil {
		return 0, 0, err
	}
	defer stop()
	run := r.from.Command(ctx, "nfcsec", "run", "echo")
	stdin, inErr := run.StdinPipe()
	stdout, outErr := run.StdoutPipe()
	if err := errors.Join(inErr, outErr, run.Start()); err != nil {
		return 0, 0, err
	}
	written := testrig.Background(func() error { _, err := io.CopyN(stdin, data, size); return err })
	_, readErr := io.CopyN(io.Discard, stdout, size)
	caller, callerErr := peakMiB(run.Process)
	server, serverErr := peakMiB(serve.Process)
	return caller, server, errors.Join(readErr, written(), callerErr, serverErr, stdin.Close(), run.Wait())
}

func peakMiB(p *os.Process) (float64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Pid))
	if err != nil {
		return 0, err
	}
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	var kiB float64
	_, err = fmt.Sscan(peak, &kiB)
	return kiB / 1024, err
}
