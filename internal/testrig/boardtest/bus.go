package boardtest

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"

	"github.com/godbus/dbus/v5"
)

// A busPeer is the machine's end of one connection. The machine plays the bus and every service on it.
type busPeer struct{ net.Conn }

func (m *Machine) dialBus() (*dbus.Conn, error) {
	ours, theirs := net.Pipe()
	go m.serveBus(&busPeer{ours})
	conn, err := dbus.NewConn(theirs)
	if err != nil {
		return nil, err
	}
	return conn, conn.Auth([]dbus.Auth{dbus.AuthAnonymous()})
}

func (m *Machine) serveBus(peer *busPeer) {
	defer peer.Close()
	in := bufio.NewReader(peer)
	for _, answer := range []string{"REJECTED ANONYMOUS\r\n", "OK 0\r\n", ""} { // The last line is BEGIN.
		if _, err := in.ReadString('\n'); err != nil {
			return
		}
		if answer != "" {
			_, _ = io.WriteString(peer, answer) // The next read fails too.
		}
	}
	m.mu.Lock()
	m.peers = append(m.peers, peer)
	m.mu.Unlock()
	for {
		call, err := dbus.DecodeMessage(in)
		if err != nil {
			break
		}
		m.answer(peer, call)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.peers = slices.DeleteFunc(m.peers, func(other *busPeer) bool { return other == peer })
}

func (m *Machine) answer(peer *busPeer, call *dbus.Message) {
	m.mu.Lock()
	defer m.mu.Unlock()
	method, _ := call.Headers[dbus.FieldMember].Value().(string)
	path, _ := call.Headers[dbus.FieldPath].Value().(dbus.ObjectPath)
	reply := headers{dbus.FieldReplySerial: dbus.MakeVariant(call.Serial())}
	if act := m.before[method]; act != nil {
		act()
	}
	var results body
	err := fmt.Errorf("the test makes %s fail", method)
	if method != m.failing {
		results, err = m.call(path, method, call.Body)
	}
	if err != nil {
		reply[dbus.FieldErrorName] = dbus.MakeVariant("org.freedesktop.DBus.Error.Failed")
		peer.send(dbus.TypeError, reply, body{err.Error()})
		return
	}
	peer.send(dbus.TypeMethodReply, reply, results)
}

// emit sends a signal, given as interface.member, to every connection.
func (m *Machine) emit(path dbus.ObjectPath, name string, values body) {
	dot := strings.LastIndex(name, ".")
	for _, peer := range m.peers {
		peer.send(dbus.TypeSignal, headers{
			dbus.FieldPath:      dbus.MakeVariant(path),
			dbus.FieldInterface: dbus.MakeVariant(name[:dot]),
			dbus.FieldMember:    dbus.MakeVariant(name[dot+1:]),
		}, values)
	}
}

type (
	headers = map[dbus.HeaderField]dbus.Variant
	body    = []any // as package dbus has it
)

func (p *busPeer) send(kind dbus.Type, fields headers, values body) {
	if len(values) > 0 {
		fields[dbus.FieldSignature] = dbus.MakeVariant(dbus.SignatureOf(values...))
	}
	message := dbus.Message{Type: kind, Headers: fields, Body: values}
	if message.EncodeTo(p, binary.LittleEndian) != nil {
		p.Close() // The caller gets an error, and does not wait.
	}
}
