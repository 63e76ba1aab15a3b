package files

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nfcsecd/nfcsecd/internal/base/unixsock"
	"github.com/nfcsecd/nfcsecd/internal/testrig"
)

// A pair is a folder to send from and a receiver, in a test's own folder.
type pair struct {
	*testing.T
	from     string
	receiver Receiver
	notices  []string

	peer       string
	apply      Apply
	breakAfter int    // bytes from the sender; zero means never
	afterScan  func() // may be nil
}

func noProgress(string, int64) func(int64) { return func(int64) {} }

func newPair(t *testing.T) *pair {
	p := &pair{T: t, from: t.TempDir(), peer: "peer"}
	p.receiver = Receiver{Dir: t.TempDir(), Progress: noProgress, Notice: func(s string) { p.notices = append(p.notices, s) }}
	t.Chdir(p.from)
	return p
}

func (p *pair) must(err error) {
	p.Helper()
	if err != nil {
		p.Fatal(err)
	}
}

func (p *pair) write(path string, content []byte) {
	p.Helper()
	p.must(errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, content, 0o644)))
}

func (p *pair) at(path string) string { return filepath.Join(p.receiver.Dir, path) }

// A meteredConn counts what is read, and breaks at a limit.
type meteredConn struct {
	net.Conn
	read, limit int
}

func (c *meteredConn) Read(b []byte) (int, error) {
	if c.limit > 0 {
		if b = b[:min(len(b), c.limit-c.read)]; len(b) == 0 {
			return 0, syscall.ECONNRESET
		}
	}
	n, err := c.Conn.Read(b)
	c.read += n
	return n, err
}

// send returns how many bytes the receiver read, and the sender's error.
func (p *pair) send(paths ...string) (cost int, err error) {
	p.Helper()
	batch, err := Scan(paths, "", nil)
	if err != nil {
		return 0, err
	}
	if p.afterScan != nil {
		p.afterScan()
	}
	ours, file, err := unixsock.Pair()
	p.must(err)
	theirs, err := unixsock.FromFile(file)
	p.must(err)
	metered := &meteredConn{Conn: theirs, limit: p.breakAfter}
	received := testrig.Background(func() error {
		defer theirs.Close()
		return p.receiver.Receive(p.Context(), metered, Origin{Peer: p.peer, Stored: func(string) {}, Apply: p.apply})
	})
	_, err = ours.Write(batch.Opening())
	p.must(err)
	err = (&Sender{Batch: batch, Progress: noProgress, Sent: func(string) {}, Notice: func(string) {}}).Send(ours)
	ours.Close()
	if receiveErr := received(); (err == nil) != (receiveErr == nil) {
		p.Errorf("the sender got %v, but the receiver %v", err, receiveErr)
	}
	return metered.read, err
}

func (p *pair) sends(paths ...string) (cost int) {
	p.Helper()
	cost, err := p.send(paths...)
	p.must(err)
	return cost
}

func (p *pair) fails(text string, paths ...string) {
	p.Helper()
	if _, err := p.send(paths...); err == nil || !strings.Contains(err.Error(), text) {
		p.Fatalf("got %v, want %q", err, text)
	}
}

// tree describes everything below dir.
func (p *pair) tree(dir string) map[string]string {
	all := map[string]string{}
	p.must(filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if path != dir && err == nil {
			content, _ := os.ReadFile(path)
			all[path[len(dir)+1:]] = fmt.Sprint(info.IsDir(), info.ModTime().UnixNano(), string(content))
		}
		return err
	}))
	return all
}

func (p *pair) isCopy() {
	p.Helper()
	if got, want := p.tree(p.receiver.Dir), p.tree(p.from); !maps.Equal(got, want) {
		p.Errorf("the receiver has %q, with other content or times than %q", slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want)))
	}
}

func TestFoldersArriveWholeAndWithoutLinks(t *testing.T) {
	p := newPair(t)
	p.write("top/a/big", testrig.Pattern(1, 3*pieceSize))
	p.write("top/.hidden", nil)
	p.write("Küche 東京", []byte("beside"))
	p.must(errors.Join(os.Mkdir("top/empty", 0o755), os.Symlink("/etc/passwd", "top/link"), unix.Mkfifo("top/pipe", 0o600)))
	if batch, err := Scan([]string{"top"}, "", nil); err != nil || !slices.Equal(batch.LeftOut, []string{"top/link", "top/pipe"}) {
		t.Errorf("got %+v, %v", batch, err)
	}
	p.afterScan = func() {
		p.must(errors.Join(os.Remove("top/link"), os.Remove("top/pipe"), os.Chtimes("top", time.Time{}, time.Unix(-5, 7))))
	}
	p.must(os.Chtimes("top", time.Time{}, time.Unix(-5, 7)))
	var applied []string
	p.apply = func(paths []string, _ io.Writer) error { applied = paths; return nil }
	p.sends("top/a/..", "Küche 東京")
	if p.isCopy(); !slices.Equal(applied, []string{p.at("top"), p.at("Küche 東京")}) {
		t.Errorf("the program got %q", applied)
	}
}

func TestCompressionPaysOrCostsLittle(t *testing.T) {
	p := newPair(t)
	source, err := os.ReadFile(filepath.Join(packageDir, "receive.go"))
	p.must(err)
	p.write("text", source)
	p.write("random", testrig.Pattern(1, 50_000))
	if text, random := p.sends("text"), p.sends("random"); text > len(source)/2 || random > 50_500 {
		t.Errorf("%d bytes of text cost %d, and 50000 random ones %d", len(source), text, random)
	}
	p.isCopy()
}

var packageDir, _ = os.Getwd()

func TestRetrySendsOnlyWhatIsMissing(t *testing.T) {
	const size = 40_000
	for name, c := range map[string]struct {
		between func(*pair)
		resumes bool
	}{
		"same":          {func(*pair) {}, true},
		"other peer":    {func(p *pair) { p.peer = "other" }, false},
		"other content": {func(p *pair) { p.write("two", testrig.Pattern(3, size)) }, false},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t)
			p.write("one", testrig.Pattern(1, size))
			p.write("two", testrig.Pattern(2, size))
			p.breakAfter = size * 7 / 4
			p.fails("reset", "one", "two")
			if _, err := os.Stat(p.at("two")); err == nil || len(p.notices) != 1 || !strings.Contains(p.notices[0], "goes on from there") {
				t.Errorf("the break left %v and %q", err, p.notices)
			}
			p.breakAfter = 0
			c.between(p)
			if cost := p.sends("one", "two"); cost > size*11/10 || (cost < size/3) != c.resumes {
				t.Errorf("the retry cost %d", cost)
			}
			p.isCopy()
		})
	}
}

func TestDamagedPartialIsNeverStored(t *testing.T) {
	p := newPair(t)
	p.write("f", testrig.Pattern(1, 20_000))
	p.breakAfter = 10_000
	p.fails("reset", "f")
	partials, _ := filepath.Glob(p.at(".nfcsec-*"))
	p.write(partials[0], make([]byte, 5000))
	p.breakAfter = 0
	p.fails("does not match its hash", "f")
	p.sends("f")
	p.isCopy()
}

func TestPartialsAreBoundedAndCleared(t *testing.T) {
	p := newPair(t)
	for i := range maxPartials + 2 {
		name := p.at(resumableName("peer", entry{path: fmt.Sprint(i)}))
		p.write(name, []byte("x"))
		p.must(os.Chtimes(name, time.Time{}, time.Now().Add(-time.Duration(i)*time.Minute)))
	}
	old := p.at(".nfcsec-OLD.part")
	p.write(old, nil)
	p.must(errors.Join(os.Chtimes(old, time.Time{}, time.Now().Add(-maxPartialAge-time.Hour)), p.receiver.Prepare()))
	left := p.tree(p.receiver.Dir)
	if _, newest := left[resumableName("peer", entry{path: "0"})]; len(left) != maxPartials || !newest || len(p.notices) != maxPartials+3 {
		t.Errorf("%d are left, after %q", len(left), p.notices)
	}
}

func TestFileThatChangesIsNotStored(t *testing.T) {
	for _, changed := range [][]byte{testrig.Pattern(2, 10_000), nil} {
		p := newPair(t)
		p.write("f", testrig.Pattern(1, 10_000))
		p.afterScan = func() { p.write("f", changed) }
		p.fails("changed after the command started", "f")
		if _, err := os.Stat(p.at("f")); err == nil {
			t.Error("it was stored")
		}
	}
}

func TestNothingIsWrittenThroughOrOverAnotherKind(t *testing.T) {
	p, outside := newPair(t), t.TempDir()
	p.receiver.Force = true
	for _, name := range []string{"linked/f", "link", "folder", "pipe", "file/f"} {
		p.write(name, []byte("new"))
	}
	p.write(p.at("file"), nil)
	p.must(errors.Join(os.Symlink(outside, p.at("linked")), os.Symlink(outside+"/f", p.at("link")), os.Mkdir(p.at("folder"), 0o700), unix.Mkfifo(p.at("pipe"), 0o600)))
	for name, is := range map[string]string{"linked": "a symbolic link", "link": "a symbolic link", "folder": "a folder", "pipe": "a special file", "file": "a file"} {
		p.fails(fmt.Sprintf("%q is %s on the receiver", name, is), name)
	}
	if got := p.tree(outside); len(got) > 0 {
		t.Errorf("it wrote %q", got)
	}
}

func TestReplacingKeepsWhoCanRead(t *testing.T) {
	// The owner can read and write, user 4321 can read, and nobody else can.
	acl := []byte("\x02\x00\x00\x00\x01\x00\x06\x00\xff\xff\xff\xff\x02\x00\x04\x00\xe1\x10\x00\x00\x04\x00\x00\x00\xff\xff\xff\xff" +
		"\x10\x00\x04\x00\xff\xff\xff\xff\x20\x00\x00\x00\xff\xff\xff\xff")
	p := newPair(t)
	p.receiver.Force = true
	p.write("f", []byte("new"))
	p.write(p.at("f"), []byte("old"))
	p.must(os.Chmod(p.at("f"), 0o640))
	// These need root, and a file system with access lists. The mode is checked in any case.
	t.Log(os.Chown(p.at("f"), 4321, 4322), unix.Setxattr(p.at("f"), accessAttributes[0], acl, 0))
	rights := func() string {
		var stat unix.Stat_t
		p.must(unix.Stat(p.at("f"), &stat))
		list := make([]byte, 100)
		_, _ = unix.Getxattr(p.at("f"), accessAttributes[0], list)
		return fmt.Sprintf("%d:%d %o %x", stat.Uid, stat.Gid, stat.Mode, list)
	}
	before := rights()
	p.sends("f")
	if p.isCopy(); rights() != before {
		t.Errorf("%s became %s", before, rights())
	}
}

func TestRejectedFilesCanBeCorrectedByTheirSender(t *testing.T) {
	p := newPair(t)
	p.write("f", []byte("wrong"))
	p.apply = func([]string, io.Writer) error { return errors.New("bad password") }
	p.fails("on the peer, the files were stored, but bad password", "f")
	p.fails("bad password", "f")
	p.write("f", []byte("right"))
	p.apply, p.peer = nil, "other"
	p.fails("exists", "f")
	p.write("others", nil)
	p.sends("others")
	p.peer = "peer"
	p.sends("f")
	p.isCopy()
	p.write("f", []byte("later"))
	p.fails("exists", "f")
}

func TestMistakesShowBeforeTheTap(t *testing.T) {
	p := newPair(t)
	p.write(strings.Repeat("d/", maxDepth)+"f", nil)
	p.write("bad/\x1b[2J", nil)
	for path, text := range map[string]string{"d": "levels deep", "bad": "printable text", "": "no such file", "-": "--name", os.DevNull: "--name"} {
		p.fails(text, path)
	}
	for _, dir := range []string{"", "missing", "bad/\x1b[2J"} {
		if err := (&Receiver{Dir: dir}).Prepare(); err == nil {
			t.Errorf("%q is taken as a folder", dir)
		}
	}
}

func TestBatchExpandsOnlyAsAnnounced(t *testing.T) {
	var o offer
	_, _ = o.add("", "f", entry{size: 10, hash: make([]byte, 32)})
	var input bytes.Buffer
	input.WriteString(`{"batch":true}` + "\n")
	compressTo(&input, append(encoded(&o, false), make([]byte, 1<<20)...))
	p, most := newPair(t), int64(0)
	p.receiver.Progress = func(string, int64) func(int64) { return func(have int64) { most = have } }
	err := p.receiver.Receive(t.Context(), struct {
		io.Reader
		io.Writer
	}{&input, io.Discard}, Origin{Peer: "peer"})
	if err == nil || most != 10 || len(p.tree(p.receiver.Dir)) > 0 {
		t.Errorf("it took %d bytes, and got %v", most, err)
	}
}

func TestAFileKeepsItsTimeHoweverItIsSent(t *testing.T) {
	for _, when := range []time.Time{time.Unix(0, 0), time.Unix(-1, 5), time.Unix(1_700_000_000, 1)} {
		p := newPair(t)
		for path, size := range map[string]int{"small": 1, "large": 2 * smallFile, "in/folder": 1} {
			p.write(path, make([]byte, size))
			p.must(os.Chtimes(path, when, when))
			p.sends(strings.Split(path, "/")[0])
		}
		p.isCopy()
	}
}

func TestAFilesSizeSaysNothingOfAnother(t *testing.T) {
	secret := []byte(strings.Repeat(hex.EncodeToString(testrig.Pattern(1, 100)), 2))
	costWith := func(guess []byte) int {
		p := newPair(t)
		for name, content := range map[string][]byte{"secret": secret, "guess": guess} {
			p.write(name, content)
			p.must(os.Chtimes(name, time.Time{}, time.Unix(1, 0)))
		}
		defer p.isCopy()
		return p.sends("secret", "guess")
	}
	wrong := slices.Clone(secret)
	slices.Reverse(wrong)
	if right, wrong := costWith(secret), costWith(wrong); right != wrong {
		t.Errorf("the right guess cost %d bytes, and a wrong one %d", right, wrong)
	}
}

func TestManySmallFilesCostLittleMoreThanOne(t *testing.T) {
	p := newPair(t)
	for i := range 100 {
		p.write(fmt.Sprintf("many/file-%03d.bin", i), testrig.Pattern(uint64(i), 200))
	}
	p.write("one", testrig.Pattern(1, 100*200))
	if many, one := p.sends("many"), p.sends("one"); many > one*13/10 {
		t.Errorf("100 files cost %d bytes, and one of their size %d", many, one)
	}
}

func TestALongInputWaitsOnDiskAndEncrypted(t *testing.T) {
	p, spools := newPair(t), t.TempDir()
	t.Setenv("TMPDIR", spools)
	content := bytes.Repeat([]byte("plaintext "), maxHeld/5)
	p.write("input", content)
	in, err := os.Open("input")
	p.must(err)
	defer in.Close()
	batch, err := Scan([]string{StandardInput}, "x", in)
	p.must(err)
	s := batch.sources[0]
	onDisk, err := io.ReadAll(io.NewSectionReader(s.spool.file, 0, maxSize))
	var rest bytes.Buffer
	p.must(errors.Join(err, s.copyTo(&rest, batch.entries[0], 5)))
	if named := p.tree(spools); s.content != nil || len(named) > 0 || len(onDisk) != len(content) || bytes.Contains(onDisk, []byte("plaintext")) || !bytes.Equal(rest.Bytes(), content[5:]) {
		t.Errorf("%d bytes are held, and %d are on disk in %q", len(s.content), len(onDisk), slices.Collect(maps.Keys(named)))
	}
}
