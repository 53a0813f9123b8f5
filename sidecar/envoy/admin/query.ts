// Reads the parameters that several of Envoy's admin routes take.
import { HttpError } from '../../admin/port/page.js';
import { messageOf } from '../../base/diagnostics.js';
import { Regex } from '../../base/regex.js';

/** Tells whether a name has a match of the parameter. Without the parameter, every name has. */
export function filterOf(query: URLSearchParams, key: string): (name: string) => boolean {
  const pattern = query.get(key);
  if (!pattern) return () => true;
  try {
    const regex = new Regex(pattern);
    return (name) => regex.test(name);
  } catch (error) {
    throw new HttpError(400, `${key}: ${messageOf(error)}`);
  }
}

/** The first choice is the default. */
export function choiceOf<T extends string>(
  query: URLSearchParams,
  key: string,
  choices: readonly T[],
): T {
  const given = query.get(key) || choices[0];
  const choice = choices.find((one) => one === given);
  if (choice === undefined)
    throw new HttpError(400, `${key} must be one of: ${choices.join(', ')}`);
  return choice;
}
