package private

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"unsafe"

	"golang.org/x/sys/windows"
)

func thisUser() (*windows.SID, error) {
	account, err := windows.GetCurrentProcessToken().GetTokenUser()
	if err != nil {
		return nil, err
	}
	return account.User.Sid, nil
}

// Create makes a new file, and opens it for writing. The file inherits no right from its folder.
func Create(path string) (*os.File, error) {
	f, err := create(path)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	if Check(f) != nil {
		f.Close()
		os.Remove(path)
		return nil, errors.New("this disk cannot keep a file from other users; use a folder on an NTFS disk")
	}
	return f, nil
}

func create(path string) (*os.File, error) {
	user, err := thisUser()
	if err != nil {
		return nil, err
	}
	onlyUser, err := windows.SecurityDescriptorFromString(fmt.Sprintf("O:%sD:P(A;;FA;;;%[1]s)", user))
	if err != nil {
		return nil, err
	}
	name, err := windows.UTF16PtrFromString(path)
	if err != nil {
		return nil, err
	}
	attributes := windows.SecurityAttributes{SecurityDescriptor: onlyUser}
	attributes.Length = uint32(unsafe.Sizeof(attributes))
	handle, err := windows.CreateFile(name, windows.GENERIC_WRITE|windows.READ_CONTROL, 0, &attributes, windows.CREATE_NEW, windows.FILE_ATTRIBUTE_NORMAL, 0)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(handle), path), nil
}

// Check returns an error if other users can reach a file. The system and its administrators do not
// count, since they can take any right.
func Check(f *os.File) error {
	shared, err := isShared(windows.Handle(f.Fd()))
	if err != nil {
		return fmt.Errorf("cannot tell who may read %q: %w", f.Name(), err)
	}
	if shared {
		return fmt.Errorf("other users can reach %q; in its Properties, under Security, remove everyone but yourself", f.Name())
	}
	return nil
}

func isShared(file windows.Handle) (bool, error) {
	user, err := thisUser()
	if err != nil {
		return false, err
	}
	descriptor, err := windows.GetSecurityInfo(file, windows.SE_FILE_OBJECT, windows.DACL_SECURITY_INFORMATION)
	if err != nil {
		return false, err
	}
	list, _, err := descriptor.DACL()
	if list == nil || errors.Is(err, windows.ERROR_OBJECT_NOT_FOUND) { // With no list, everyone has every right.
		return true, nil
	}
	for i := range uint32(list.AceCount) {
		var entry *windows.ACCESS_ALLOWED_ACE
		if err := windows.GetAce(list, i, &entry); err != nil {
			return false, err
		}
		if entry.Header.AceType == windows.ACCESS_DENIED_ACE_TYPE {
			continue
		}
		if entry.Header.AceType != windows.ACCESS_ALLOWED_ACE_TYPE {
			return true, nil
		}
		who := (*windows.SID)(unsafe.Pointer(&entry.SidStart))
		isSystem := who.IsWellKnown(windows.WinLocalSystemSid) || who.IsWellKnown(windows.WinBuiltinAdministratorsSid)
		if !who.Equals(user) && !isSystem {
			return true, nil
		}
	}
	return false, nil
}

// CreateScratch makes a file in a folder that is gone once it is closed, or the process ends.
func CreateScratch(folder string) (*os.File, error) {
	path := filepath.Join(folder, "nfcsec-"+rand.Text())
	return os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL|windows.O_FILE_FLAG_DELETE_ON_CLOSE, 0o600)
}
