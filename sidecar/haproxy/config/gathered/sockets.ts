// What the keywords for CLI sockets and socket files gather.

export interface Owner {
  uid?: number;
  gid?: number;
}

export const CLI_LEVELS = ['user', 'operator', 'admin'] as const;

export type CliLevel = (typeof CLI_LEVELS)[number];

export const SEVERITY_FORMS = ['none', 'number', 'string'] as const;

export interface FileSettings extends Owner {
  mode?: number;
}

export interface UnixBind extends FileSettings {
  prefix?: string;
}

export interface CliSocket extends FileSettings {
  address: string;
  level: CliLevel;
  severity?: (typeof SEVERITY_FORMS)[number];
  /** How long a client may be silent, in milliseconds. */
  timeout?: number;
  maxClients?: number;
  /** A client beyond `maxClients` waits for its turn, and is not closed. */
  queues?: boolean;
}
