package testrig

import (
	"crypto/ed25519"
	"fmt"
	"net"

	"golang.org/x/crypto/ssh"
)

// SSHAlone stands for "ssh -o", and uses nothing of the user's.
const SSHAlone = "ssh -F none -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null -o BatchMode=yes -o IdentityAgent=none -o"

// ServeSSH answers one command of one client by naming it.
func ServeSSH(l net.Listener, config *ssh.ServerConfig) error {
	_, key, _ := ed25519.GenerateKey(nil)
	signer, err := ssh.NewSignerFromKey(key)
	if err != nil {
		return err
	}
	config.AddHostKey(signer)
	conn, err := l.Accept()
	if err != nil {
		return err
	}
	defer conn.Close()
	server, channels, global, err := ssh.NewServerConn(conn, config)
	if err != nil {
		return err
	}
	go ssh.DiscardRequests(global)
	for offered := range channels {
		channel, requests, err := offered.Accept()
		if err != nil {
			return err
		}
		for r := range requests {
			if r.Reply(r.Type == "exec", nil) == nil && r.Type == "exec" {
				fmt.Fprintf(channel, "%s ran %s", server.User(), r.Payload[4:])
				_, _ = channel.SendRequest("exit-status", false, make([]byte, 4))
				channel.Close()
			}
		}
	}
	return nil
}
