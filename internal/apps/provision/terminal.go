package provision

import (
	"context"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"golang.org/x/term"

	"github.com/nfcsecd/nfcsecd/internal/base/prompt"
)

func onTerminal() bool { return term.IsTerminal(int(os.Stdin.Fd())) }

// ask reads one line from standard input. A terminal does not echo a secret answer.
func ask(ctx context.Context, question string, secret bool) (string, error) {
	if secret {
		return prompt.Hidden(ctx, os.Stdin, os.Stderr, question+" ")
	}
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP) // The command reports why it ended.
	defer stop()
	return prompt.Line(ctx, os.Stdin, os.Stderr, question+" ")
}

// askUntilValid asks again for as long as take refuses the answer.
func askUntilValid(ctx context.Context, question string, secret bool, take func(string) error) error {
	for {
		answer, err := ask(ctx, question, secret)
		if err != nil {
			return err
		}
		if err = take(answer); err == nil {
			return nil
		}
		say(err.Error())
	}
}

// agrees reads y or n from standard input.
func agrees(ctx context.Context, question string) bool {
	answer, _ := ask(ctx, question+" [y/n]", false) // No answer is a no.
	answer = strings.ToLower(strings.TrimSpace(answer))
	return answer == "y" || answer == "yes"
}
