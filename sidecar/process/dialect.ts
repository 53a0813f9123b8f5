// The one interface through which a dialect joins the sidecar.
import type { AdminServer } from '../admin/port/server.js';
import type { SidecarView } from '../admin/sidecar-view.js';
import { FILE_FORMATS, type FileFormat } from '../config/formats.js';
import { DIALECT_FORMATS, type FormatCompiler } from '../filters/formats.js';
import { FILTER_KINDS, type FilterKinds } from '../filters/kinds.js';
import { RELAYS, type AnyRelay } from '../workers/relay.js';
import type { Launch } from './launch.js';
import type { SidecarOptions } from './options.js';

/** The flags of the program that Pillion stands in for. */
export interface CommandLine {
  recognizes(args: readonly string[]): boolean;
  /** `runSidecar` is `pillion run`, with the flags that PILLION_* variables give. */
  run(
    args: readonly string[],
    version: string,
    runSidecar: (launch: Launch) => Promise<void>,
  ): Promise<void>;
}

/** Announces a socket under the name of its part, and closes it when the sidecar stops. */
export type KeepServer = (part: string, server: AdminServer) => void;

/** Every process loads this description, so each of its parts loads its code at its first use. */
export interface Dialect {
  readonly name: string;
  readonly format: FileFormat;
  readonly commandLine?: CommandLine;
  /** The kinds of filter that only its configuration has a use for. */
  readonly filters?: FilterKinds;
  /** For values of header fields that are written in its own language. */
  readonly compileFormat?: FormatCompiler;
  /** Its calls between processes, under --workers. */
  readonly relay?: AnyRelay;
  /** Runs in the main process and in each worker, before anything is applied. */
  attach?(sidecar: SidecarView): void;
  /** Opens its own sockets, once the files are applied. */
  listen?(sidecar: SidecarView, options: SidecarOptions, keep: KeepServer): Promise<void>;
}

export const DIALECTS: Dialect[] = [];

/** It holds for the whole process. The earliest that recognizes a file takes it, and the latest a command line. */
export function registerDialect(dialect: Dialect): void {
  DIALECTS.push(dialect);
  FILE_FORMATS.push(dialect.format);
  Object.assign(FILTER_KINDS, dialect.filters);
  if (dialect.compileFormat) DIALECT_FORMATS.set(dialect.name, dialect.compileFormat);
  if (dialect.relay) RELAYS.set(dialect.name, dialect.relay);
}
