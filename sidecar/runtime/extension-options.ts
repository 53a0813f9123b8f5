// The options that extensions give the engine, and the flags that set them.
import type { StrayBlamer } from '../base/exceptions.js';

/** An extension declares its own members, by declaration merging. Each is plain data, as workers are sent it. */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type
export interface ExtensionOptions {}

export interface ExtensionFlag {
  /** With its dashes. */
  readonly name: string;
  /** The member of ExtensionOptions that it sets. */
  readonly option: string;
  /** What the help calls its value. With one it gives a list of strings, and without one it is a switch. */
  readonly value?: string;
  /** By each command that takes it, its line of help. */
  readonly help: { readonly run: string; readonly explain?: string };
  /** It can stand among HAProxy's flags too. Only a list can. */
  readonly haproxy?: boolean;
}

/** Gives nothing if these options let no user's code run, and throws if they cannot be used. */
export type BlamerSource = (options: ExtensionOptions) => StrayBlamer | undefined;

export const ADDED_FLAGS: ExtensionFlag[] = [];
export const ADDED_BLAMERS: BlamerSource[] = [];

/** The extensions' own, out of a larger set of options. */
export function extensionOptionsOf(options: ExtensionOptions): ExtensionOptions {
  const names = ADDED_FLAGS.map(({ option }) => option);
  return Object.fromEntries(Object.entries(options).filter(([name]) => names.includes(name)));
}
