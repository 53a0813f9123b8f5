// Flags, each of which can also be given as a PILLION_* variable.
import { InvalidArgumentError, Option } from 'commander';
import { messageOf } from '../base/diagnostics.js';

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
