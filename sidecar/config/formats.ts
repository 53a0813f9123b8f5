// The formats of configuration file that dialects add to our own YAML and JSON.
import type { Resource } from '../model/resource.js';

export interface FileText {
  readonly file: string;
  readonly text: string;
}

export interface Translated {
  readonly resources: Resource[];
  /** What was accepted and has no effect. */
  readonly notices: readonly string[];
  /** It gives a sidecar something to serve even if there are no resources. */
  readonly opensSockets?: boolean;
}

export interface FileFormat<T extends Translated = Translated> {
  /** It is asked about every file, so it loads nothing. */
  recognizes(file: string, text: string): boolean;
  /** All files of the format are one configuration. A line that cannot be read is left out of it. */
  readonly joinsFiles: boolean;
  /** Adds each fault to `problems`, with its place. It is given one file, unless it joins them. */
  translate(files: readonly FileText[], problems: string[]): T;
}

/** The first that recognizes a file reads it. */
export const FILE_FORMATS: FileFormat[] = [];

/** What became of the files of each format that joins them. */
export type Translations = ReadonlyMap<FileFormat, Translated>;

/** Null if no file has that format. */
export function translationOf<T extends Translated>(
  format: FileFormat<T>,
  translations: Translations | undefined,
): T | null {
  return (translations?.get(format) as T | undefined) ?? null;
}
