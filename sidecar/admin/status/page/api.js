// Calls the admin port.

const TIMEOUT = 10_000;

export class Refused extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @template T @param {string} path @param {RequestInit} [options] @returns {Promise<T>} */
export async function call(path, options) {
  const response = await fetch(path, { ...options, signal: AbortSignal.timeout(TIMEOUT) });
  if (!response.ok) throw new Refused(response.status, (await response.text()).trim());
  return response.json();
}

/** @type {(error: unknown) => string} */
export const reasonOf = (error) =>
  error instanceof Refused ? error.message : 'the sidecar does not answer';
