// The numbers of HAProxy's format for servers' state, which `show servers state` prints.

export enum Operation {
  Stopped = 0,
  Starting = 1,
  Running = 2,
  Stopping = 3,
}

/** Bits. */
export enum Admin {
  Maint = 0x01,
  TrackedMaint = 0x02,
  ConfiguredMaint = 0x04,
  Drain = 0x08,
  TrackedDrain = 0x10,
  Unresolved = 0x20,
}

/** Bits. */
export enum CheckState {
  Running = 0x01,
  Configured = 0x02,
  Enabled = 0x04,
  Suspended = 0x08,
  Agent = 0x10,
}
