package board_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/login"
	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/testrig/boardtest"
)

func withRealSSHD(t *testing.T, config string) (*boardtest.Board, *boardtest.Laptop) {
	b := boardtest.NewBoard(t)
	b.UseRealSSHD(config)
	return b, paired(t, b, "owner")
}

func TestLoginsThatTheRealSSHDTakes(t *testing.T) {
	home := func(b *boardtest.Board) string { return filepath.Join(b.Root, "home", boardtest.User) }
	for name, c := range map[string]struct {
		config   string
		spoil    func(*boardtest.Board) error
		port     string
		keyFile  string
		warnings []plan.Code
	}{
		"usual":           {config: login.NoPasswords},
		"another port":    {config: login.NoPasswords + "Port 2222\n", port: ":2222"},
		"keys elsewhere":  {config: login.NoPasswords + "StrictModes no\nAuthorizedKeysFile /etc/ssh/keys/%u\n", keyFile: "etc/ssh/keys/admin"},
		"keys by a Match": {config: login.NoPasswords + "Match User admin\nAuthorizedKeysFile .keys/mine\n", keyFile: "home/admin/.keys/mine"},
		"passwords":       {config: "", warnings: []plan.Code{plan.PasswordLogin}},
		"a Match":         {config: login.NoPasswords + "Match Address 10.0.0.0/8\nPasswordAuthentication yes\n", warnings: []plan.Code{plan.PasswordLogin}},
		"no shell":        {config: login.NoPasswords + "ForceCommand internal-sftp\n", warnings: []plan.Code{plan.Notice}},
		"loose home":      {config: login.NoPasswords, spoil: func(b *boardtest.Board) error { return os.Chmod(home(b), 0o777) }, warnings: []plan.Code{plan.Notice}},
		"no home":         {config: login.NoPasswords, spoil: func(b *boardtest.Board) error { return os.Remove(home(b)) }, warnings: []plan.Code{plan.Notice}},
	} {
		t.Run(name, func(t *testing.T) {
			b, owner := withRealSSHD(t, c.config)
			if c.spoil != nil {
				must(t, c.spoil(b))
			}
			result := setUp(t, owner)
			warnsOf(t, result, c.warnings...)
			if c.port == "" {
				c.port = ":22"
			}
			if c.keyFile == "" {
				c.keyFile = "home/admin/.ssh/authorized_keys"
			}
			if result.Login != boardtest.Address+c.port || result.HostKey != b.System().HostKey || b.Read(c.keyFile) != owner.Key+"\n" {
				t.Errorf("got %+v, and %s has %q", result, c.keyFile, b.Read(c.keyFile))
			}
			must(t, owner.ResetBoard())
			if b.Read(c.keyFile) != "" {
				t.Error("a reset leaves the key")
			}
		})
	}
}

func TestLoginsThatTheRealSSHDRefuses(t *testing.T) {
	for config, want := range map[string]string{
		"AllowUsers other":                         "AllowUsers other",
		"Match User admin\nDenyUsers admin":        "DenyUsers admin",
		"PubkeyAuthentication no":                  "PubkeyAuthentication no",
		"AuthenticationMethods publickey,password": "a key is not enough",
		"PubkeyAcceptedAlgorithms rsa-sha2-512":    "a key of another kind",
		"AuthorizedKeysFile /etc/ssh/shared":       "names no file of admin alone",
	} {
		t.Run(want, func(t *testing.T) {
			_, owner := withRealSSHD(t, config+"\n")
			_, err := owner.SetUp(owner.Settings())
			failsAs(t, err, plan.NoLogin)
			if !strings.Contains(err.Error(), want) {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestAnAccountThatCannotLogInCostsNoClaim(t *testing.T) {
	for file, content := range map[string]string{
		"etc/passwd": "admin:x:1000:1000::/home/admin:/usr/sbin/nologin\n",
		"etc/shadow": "admin:*:19000:::::1:\n",
	} {
		b := boardtest.NewBoard(t)
		b.Write(file, content)
		owner := paired(t, b, "owner")
		failsAndKeeps(t, b, owner, owner.Settings(), plan.NoLogin)
		if b.Stored().Owner != "" {
			t.Error("the board has an owner")
		}
	}
}
