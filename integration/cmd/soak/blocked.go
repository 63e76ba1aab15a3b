package main

import (
	"bytes"
	"log"
	"os"
	"path/filepath"
)

// logBlockedTasks logs the kernel stack of each task in uninterruptible sleep, which
// shows where a driver is stuck.
func logBlockedTasks() {
	tasks, _ := filepath.Glob("/proc/[0-9]*/task/*") // The pattern is well formed.
	for _, task := range tasks {
		status, _ := os.ReadFile(task + "/status") // The task may have ended.
		if !bytes.Contains(status, []byte("State:\tD")) {
			continue
		}
		name, _, _ := bytes.Cut(status, []byte("\n"))
		if stack, err := os.ReadFile(task + "/stack"); err == nil {
			log.Printf("%s is blocked (%s):\n%s", task, name, stack)
		}
	}
}
