// Keeps the record of a soak, and gives the verdicts. Only the limit on a hang depends on speed.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Mismatch } from './payload.js';

/** Whatever takes longer has hung. */
export const PATIENCE = 90_000;

const VERDICTS = {
  bytes: 'no wrong byte',
  crossed: 'no crossed response',
  retries: 'no failure that a retry should have hidden',
  twice: 'no POST reached a server twice',
  recovery: 'configuration, certificates and traces caught up; a clean exit',
  peers: 'peers and workers agreed on every sum',
  bursts: 'each burst was refused, and its memory came back',
  memory: 'memory is flat',
  fds: 'fds are flat',
  coverage: 'every kind of traffic and of trouble took place',
};

export class Judge {
  counts = {};
  faults = [];
  failures = [];
  /** Each has the `origin`, and the times between which the sidecar may not have known of its death. */
  kills = [];
  /** The times between which a burst kept some process short of memory. */
  shortages = [];
  aborted = new Promise((resolve, reject) => (this.abort = reject));

  count(what, amount = 1) {
    this.counts[what] = (this.counts[what] ?? 0) + amount;
  }

  fault(verdict, text) {
    if (this.faults.push({ verdict, text }) <= 20) console.log(`fault (${verdict}): ${text}`);
  }

  async eventually(verdict, what, holds) {
    const deadline = performance.now() + PATIENCE;
    const timeUp = sleep(PATIENCE, false, { ref: false });
    let problem = '';
    // A sidecar that is short of memory may cut a question off, or leave it unanswered.
    const ask = async () => {
      try {
        return await holds();
      } catch (error) {
        problem = `: ${error.message}`;
        return false;
      }
    };
    while (!(await Promise.race([ask(), timeUp]))) {
      if (performance.now() > deadline)
        return this.fault(verdict, `waited in vain for ${what}${problem}`);
      await sleep(200);
    }
  }

  /** Runs one exchange, which may add to its record the `server` that the sidecar has named. */
  async watch(record, exchange) {
    const start = performance.now();
    let timer;
    const hang = new Promise((resolve, reject) => {
      timer = setTimeout(() => reject(new Mismatch('retries', 'it hung')), PATIENCE);
    });
    try {
      await Promise.race([exchange(), hang]);
      this.count(record.kind);
    } catch (error) {
      const text = `${JSON.stringify(record)}: ${error.message}`;
      if (error instanceof Mismatch) this.fault(error.verdict, text);
      else this.failures.push({ ...record, start, end: performance.now(), text });
    } finally {
      clearTimeout(timer);
    }
  }

  /** Holds the failures against what the servers wrote down. */
  readJournal(path) {
    const took = new Map();
    const answered = new Set();
    for (const line of readFileSync(path, 'latin1').split('\n')) {
      const [event, id, origin] = line.split(' ');
      if (event === 'mismatch') this.fault('bytes', `${origin} received ${id}`);
      if (event === 'answered') answered.add(`${id} ${origin}`);
      if (event !== 'took') continue;
      if (took.has(id) && id.startsWith('POST')) this.fault('twice', id);
      else if (took.has(id)) this.count('replayed at another server');
      took.set(id, origin);
    }
    for (const failure of this.failures) {
      const { id, start, end, replayable, server } = failure;
      const excuses = ({ origin, from, until }) => {
        if (end < from || start > until) return false;
        if (server && !server.startsWith(origin)) return false;
        if (answered.has(`${id} ${origin}`)) return !(replayable && failure.status >= 500);
        return !replayable && (took.get(id) ?? origin) === origin;
      };
      const overlaps = ({ from, until }) => end >= from && start <= until;
      if (this.kills.some(excuses)) this.count('lost with a killed server');
      else if (this.shortages.some(overlaps)) this.count('shed in a burst');
      else this.fault('retries', `at ${Math.round(end / 1000)} s, ${failure.text}`);
    }
  }

  /** Prints the verdicts, and tells whether all hold. */
  report() {
    console.table(Object.fromEntries(Object.entries(this.counts).sort()));
    for (const [verdict, title] of Object.entries(VERDICTS)) {
      const { length } = this.faults.filter((fault) => fault.verdict === verdict);
      console.log(length ? `FAIL ${title} (${length})` : `ok   ${title}`);
    }
    return this.faults.length === 0;
  }
}
