<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
 "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<!-- The interfaces of org.nfcsec.Daemon1, for code generators. docs/dbus.md describes them. -->
<node>
  <interface name="org.nfcsec.Manager1">
    <method name="Connect">
      <arg name="name" type="s" direction="in"/>
      <arg name="options" type="a{sv}" direction="in"/>
      <arg name="descriptor" type="h" direction="out"/>
      <arg name="channel" type="o" direction="out"/>
    </method>
    <method name="Meet">
      <arg name="name" type="s" direction="in"/>
      <arg name="options" type="a{sv}" direction="in"/>
      <arg name="descriptor" type="h" direction="out"/>
      <arg name="channel" type="o" direction="out"/>
      <arg name="first" type="b" direction="out"/>
    </method>
    <method name="RegisterService">
      <arg name="name" type="s" direction="in"/>
      <arg name="agent" type="o" direction="in"/>
      <arg name="options" type="a{sv}" direction="in"/>
    </method>
    <method name="UnregisterService">
      <arg name="name" type="s" direction="in"/>
    </method>
    <method name="GetSecret">
      <arg name="name" type="s" direction="in"/>
      <arg name="options" type="a{sv}" direction="in"/>
      <arg name="secret" type="ay" direction="out"/>
      <arg name="info" type="a{sv}" direction="out"/>
    </method>
    <method name="Cancel">
      <arg name="name" type="s" direction="in"/>
    </method>
    <method name="Pair">
      <arg name="agent" type="o" direction="in"/>
      <arg name="options" type="a{sv}" direction="in"/>
      <arg name="id" type="s" direction="out"/>
    </method>
    <method name="PairWithCode">
      <arg name="code" type="s" direction="in"/>
      <arg name="options" type="a{sv}" direction="in"/>
      <arg name="id" type="s" direction="out"/>
    </method>
    <method name="Trust">
      <arg name="id" type="s" direction="in"/>
      <arg name="label" type="s" direction="in"/>
    </method>
    <method name="TrustFor">
      <arg name="id" type="s" direction="in"/>
      <arg name="label" type="s" direction="in"/>
      <arg name="allow" type="s" direction="in"/>
    </method>
    <method name="SetAllowed">
      <arg name="id" type="s" direction="in"/>
      <arg name="allow" type="s" direction="in"/>
    </method>
    <method name="SetLabel">
      <arg name="id" type="s" direction="in"/>
      <arg name="label" type="s" direction="in"/>
    </method>
    <method name="Unpair">
      <arg name="id" type="s" direction="in"/>
    </method>
    <method name="GetPairedPeers">
      <arg name="labels" type="a{ss}" direction="out"/>
    </method>
    <method name="GetAllowed">
      <arg name="lists" type="a{ss}" direction="out"/>
    </method>
    <method name="JoinFleet">
      <arg name="certificate" type="s" direction="in"/>
      <arg name="keep" type="b" direction="in"/>
    </method>
    <method name="LeaveFleets"/>
    <method name="Revoke">
      <arg name="revocation" type="s" direction="in"/>
    </method>
    <method name="Carry">
      <arg name="signed" type="s" direction="in"/>
      <arg name="taken" type="b" direction="out"/>
    </method>
    <method name="GetFleets">
      <arg name="fleets" type="aa{sv}" direction="out"/>
    </method>
    <method name="Reset">
      <arg name="id" type="s" direction="out"/>
    </method>
    <signal name="PairingProblem">
      <arg name="id" type="s"/>
      <arg name="reason" type="s"/>
    </signal>
    <signal name="PairingRequested">
      <arg name="peer" type="o"/>
    </signal>
    <signal name="TrustChanged"/>
    <property name="ID" type="s" access="read"/>
    <property name="Label" type="s" access="read"/>
    <property name="Problems" type="as" access="read"/>
    <property name="Services" type="as" access="read"/>
    <property name="Version" type="s" access="read"/>
  </interface>
  <interface name="org.nfcsec.Adapter1">
    <property name="Framing" type="s" access="read"/>
    <property name="LastError" type="s" access="read"/>
    <property name="Name" type="s" access="read"/>
    <property name="Powered" type="b" access="readwrite"/>
    <property name="Role" type="s" access="readwrite"/>
    <property name="State" type="s" access="read"/>
  </interface>
  <interface name="org.nfcsec.Peer1">
    <property name="Adapter" type="o" access="read"/>
    <property name="Allow" type="s" access="read"/>
    <property name="ID" type="s" access="read"/>
    <property name="Label" type="s" access="read"/>
    <property name="LabelClaimed" type="b" access="read"/>
    <property name="Paired" type="b" access="read"/>
    <property name="PostQuantum" type="b" access="read"/>
    <property name="State" type="s" access="read"/>
    <property name="Suite" type="s" access="read"/>
    <property name="WantsToPair" type="b" access="read"/>
  </interface>
  <interface name="org.nfcsec.Channel1">
    <method name="Close"/>
    <property name="BytesDelivered" type="t" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="false"/>
    </property>
    <property name="BytesReceived" type="t" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="false"/>
    </property>
    <property name="BytesSent" type="t" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="false"/>
    </property>
    <property name="PeerID" type="s" access="read"/>
    <property name="Reason" type="s" access="read"/>
    <property name="Service" type="s" access="read"/>
    <property name="State" type="s" access="read"/>
  </interface>
  <interface name="org.nfcsec.Agent1">
    <method name="NewChannel">
      <arg name="channel" type="o" direction="in"/>
      <arg name="descriptor" type="h" direction="in"/>
      <arg name="info" type="a{sv}" direction="in"/>
    </method>
    <method name="ConfirmPairing">
      <arg name="peer" type="o" direction="in"/>
      <arg name="code" type="s" direction="in"/>
      <arg name="same" type="b" direction="out"/>
    </method>
  </interface>
</node>
