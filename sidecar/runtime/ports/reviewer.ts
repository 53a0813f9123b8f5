// Has the open connections judged again after each change that bears on who may connect.
import type { Steps } from '../../base/slices.js';
import type { Shared } from '../../stream/listener.js';
import type { Port } from './port.js';

export class Reviewer {
  /** The listeners' versions, the secrets and the pattern sets, as of the last review. */
  private terms: readonly unknown[] = [];

  private requested = false;

  /** `request` asks for `review` to be run in its turn. */
  constructor(
    private readonly shared: Shared,
    request: () => void,
  ) {
    shared.secrets.onReplaced = () => {
      if (!this.requested) request();
      this.requested = true;
    };
  }

  *review(ports: readonly Port[]): Steps {
    const { listeners, secrets, patternSets } = this.shared;
    this.requested = false;
    const before = this.terms;
    this.terms = [secrets.version, ...listeners.values(), ...patternSets.values()];
    if (this.terms.length === before.length && this.terms.every((one, at) => one === before[at]))
      return;
    // Between two slices a chain may hand a connection on, which must not be to a port that is done.
    const handing = ports.filter(({ settings }) => settings.chains !== null);
    const serving = ports.filter(({ settings }) => settings.chains === null);
    for (const port of [...handing, ...serving]) {
      for (const connection of port.connections) {
        port.review(connection);
        yield;
      }
    }
  }
}
