package mobile

import (
	"context"
	"encoding/json"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/laptop"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
)

// Progress shows the user what is going on.
type Progress interface {
	// Show is given one line of English at a time, on any thread.
	Show(message string)
}

// A network is one entry in the answer of Networks.
type network struct {
	Name     string        `json:"name"`
	Security plan.Security `json:"security"`
	Strength uint8         `json:"strength"`
}

// Networks waits for a board, and returns the Wi-Fi networks that it sees: a JSON array of objects
// with name, security and strength. It takes the same settings as SetUp, and uses their label, peer
// and country. With a setup label, it pairs with the board as SetUp does. progress may be nil.
func (d *Device) Networks(settings string, progress Progress) (string, error) {
	return d.withBoard(settings, progress, func(ctx context.Context, board *laptop.Board, r request) ([]byte, error) {
		seen, err := board.Scan(ctx, r.settings.Country)
		if err != nil {
			return nil, err
		}
		list := []network{}
		for _, n := range seen {
			list = append(list, network{string(n.Name), n.Security, n.Strength})
		}
		return json.Marshal(list)
	})
}

// SetUp waits for a board, gives it the settings, and returns what nfcsec-provision set-up --json
// would print. The settings are a JSON object with the keys of that command's file, except that ca
// and ssh_key hold the text of certificates and keys, and no paths. progress may be nil.
//
// After a failure or Cancel, the same call is safe to make again.
func (d *Device) SetUp(settings string, progress Progress) (string, error) {
	return d.withBoard(settings, progress, func(ctx context.Context, board *laptop.Board, r request) ([]byte, error) {
		result, err := board.Apply(ctx, r.settings)
		if err != nil {
			return nil, err
		}
		if r.label != nil {
			board.Rename(ctx, r.settings.HostName)
		}
		board.SayWhoElse(result)
		report, err := board.Report(result)
		if err != nil {
			return nil, err
		}
		return json.Marshal(report)
	})
}

// withBoard checks the settings, reaches the board that they name, and returns the JSON of use.
func (d *Device) withBoard(settings string, progress Progress, use func(context.Context, *laptop.Board, request) ([]byte, error)) (string, error) {
	ctx, end := d.beginCall()
	defer end()
	r, err := parseRequest(settings)
	if err != nil {
		return "", coded(plan.Fail(plan.BadSettings, err.Error()))
	}
	board := &laptop.Board{Client: d.device.Client(), Say: func(message string) {
		if progress != nil {
			progress.Show(text.Clean(message, maxMessage))
		}
	}}
	board.Client.Peer = r.peer
	if _, err := board.Reach(ctx, r.label); err != nil {
		return "", coded(err)
	}
	defer board.ReportParting(ctx)()
	answer, err := use(ctx, board, r)
	return string(answer), coded(err)
}
