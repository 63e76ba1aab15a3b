package vmtest

import "testing"

func TestSlotsAreExclusiveUntilClosed(t *testing.T) {
	dir := t.TempDir()
	first, err := trySlots(dir, 1)
	if first == nil {
		t.Fatalf("no first slot: %v", err)
	}
	if second, err := trySlots(dir, 1); second != nil || err != nil {
		t.Fatalf("the one slot was given twice (%v)", err)
	}
	first.Close()
	again, err := trySlots(dir, 1)
	if again == nil {
		t.Fatalf("the slot was not given back: %v", err)
	}
	again.Close()
}
