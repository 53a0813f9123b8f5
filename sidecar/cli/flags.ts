// Flags, each of which can also be given as a PILLION_* variable.
import { InvalidArgumentError, Option } from 'commander';
import { messageOf } from '../base/diagnostics.js';
import {
  ADDED_FLAGS,
  type ExtensionFlag,
  type ExtensionOptions,
} from '../runtime/extension-options.js';

export function flag(usage: string, description: string): Option {
  const option = new Option(usage, description);
  return option.env(`PILLION_${option.name().toUpperCase().replaceAll('-', '_')}`);
}

/** It may be repeated, or hold several values between commas. */
export function listFlag(usage: string, description: string): Option {
  return flag(usage, description).argParser((value, earlier: string[] = []) => [
    ...earlier,
    ...value.split(','),
  ]);
}

/** Makes commander report what `parse` throws as a fault of the flag. */
export function parsedBy<T>(parse: (text: string) => T): (text: string) => T {
  return (text) => {
    try {
      return parse(text);
    } catch (error) {
      throw new InvalidArgumentError(messageOf(error));
    }
  };
}

/** The flags that extensions give a command. */
export function extensionFlags(command: keyof ExtensionFlag['help']): Option[] {
  return ADDED_FLAGS.flatMap(({ name, value, help }) => {
    const description = help[command];
    if (description === undefined) return [];
    if (value === undefined) return flag(name, description);
    return listFlag(`${name} <${value}>`, description);
  });
}

/** What those flags have set. `given` is what commander has parsed. */
export function readExtensionFlags(given: object): ExtensionOptions {
  const values = new Map(Object.entries(given));
  return Object.fromEntries(
    ADDED_FLAGS.map(({ name, option }) => [option, values.get(new Option(name).attributeName())]),
  );
}
