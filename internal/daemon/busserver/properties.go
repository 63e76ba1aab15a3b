package busserver

import (
	"fmt"
	"strings"

	"github.com/godbus/dbus/v5"
)

func handleGetManagedObjects(c *call) error {
	return c.withCurrent(func(all objects) error {
		managed := map[dbus.ObjectPath]map[string]properties{}
		for path, o := range all {
			managed[path] = o.interfaces()
		}
		delete(managed, root)
		c.reply(managed)
		return nil
	})
}

// object returns the one whose property is asked for.
func (c *call) object(all objects) (object, error) {
	o, exists := all[c.path]
	switch iface := arg[string](c, 0); {
	case !exists:
		return o, errNoObject(c.path)
	case iface != "" && iface != o.iface:
		return o, standardError("UnknownInterface", fmt.Sprintf("the properties of %s are on %s", c.path, o.iface))
	}
	if len(c.msg.Body) > 1 {
		if _, ok := o.properties[arg[string](c, 1)]; !ok {
			return o, standardError("UnknownProperty", fmt.Sprintf("%s has no property %.80q", o.iface, arg[string](c, 1)))
		}
	}
	return o, nil
}

func handleGet(c *call) error {
	return c.withCurrent(func(all objects) error {
		o, err := c.object(all)
		if err == nil {
			c.reply(o.properties[arg[string](c, 1)])
		}
		return err
	})
}

func handleGetAll(c *call) error {
	if strings.HasPrefix(arg[string](c, 0), busDriver+".") {
		c.reply(properties{})
		return nil
	}
	return c.withCurrent(func(all objects) error {
		o, err := c.object(all)
		if err == nil {
			c.reply(o.properties)
		}
		return err
	})
}

func handleSet(c *call) error {
	all, _ := c.describe()
	o, err := c.object(all)
	name, value := arg[string](c, 1), arg[dbus.Variant](c, 2)
	switch {
	case err != nil:
		return err
	case !o.writable(name):
		return standardError("PropertyReadOnly", name+" cannot be set")
	case value.Signature() != o.properties[name].Signature():
		return standardError("InvalidArgs", fmt.Sprintf("%s has the type %v", name, o.properties[name].Signature()))
	}
	if on, ok := value.Value().(bool); ok {
		return c.broker.SetPowered(c.from.ctx, c.caller(), keyOf(c.path), on)
	}
	return c.broker.SetRole(c.from.ctx, c.caller(), keyOf(c.path), value.Value().(string))
}
