package integration

import (
	"os"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

// TestScripts runs the commands against two linked daemons, whose sockets are
// $A and $B and whose IDs are $A_ID and $B_ID. $SHORT is a folder for sockets.
func TestScripts(t *testing.T) {
	scripts, err := os.ReadDir("testdata/script")
	if err != nil {
		t.Fatal(err)
	}
	for _, script := range scripts {
		t.Run(script.Name(), func(t *testing.T) {
			w := overSim(t)
			w.await(w.a, testrig.Linked)
			w.await(w.b, testrig.Linked)
			testscript.Run(t, testscript.Params{
				Files: []string{"testdata/script/" + script.Name()},
				Setup: func(env *testscript.Env) error {
					env.Vars = append(env.Vars, "A="+w.a.Socket, "B="+w.b.Socket, "A_ID="+w.a.ID, "B_ID="+w.b.ID,
						"SHORT="+w.dir, "XDG_STATE_HOME="+w.dir, "NFCSEC_SOCKET="+w.a.Socket, "GORACE="+os.Getenv("GORACE"))
					return nil
				},
			})
		})
	}
}
