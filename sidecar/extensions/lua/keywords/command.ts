// A script's function as a command of the runtime CLI.
import type { Command, Output } from '../../../haproxy/cli/command.js';
import { Inbox } from '../api/inbox.js';
import { startJob } from '../vm/job.js';
import { decode, handle, WAIT, type LuaClass, type Ref } from '../vm/values.js';
import type { Script } from '../script.js';
import type { LuaKeyword } from './table.js';

const MAX_WORDS = 5;
/** With this much unsent, the script waits. */
const MAX_UNSENT = 64 * 1024;
/** How often a silent command looks whether its client is still there. */
const PATIENCE = 1000;

interface Terminal {
  /** The command's payload. */
  readonly inbox: Inbox;
  unsent: string;
  notify(): void;
}

const APPLET: LuaClass<Terminal> = {
  name: 'AppletTCP',
  methods: {
    getline: ({ inbox }) => inbox.take('line'),
    receive: ({ inbox }, args) => inbox.receive(args),
    try_receive: ({ inbox }) => inbox.takeAvailable(),
    send(terminal, args) {
      if (terminal.unsent.length >= MAX_UNSENT) return WAIT;
      const text = args.text(1);
      terminal.unsent += text;
      terminal.notify();
      return text.length;
    },
  },
};

export function commandOf(script: Script, path: string[], usage: string, callee: Ref): LuaKeyword {
  if (path.length === 0 || path.length > MAX_WORDS || !path.every((word) => /^[!-~]+$/.test(word)))
    throw new Error(`a command's name has from 1 to ${MAX_WORDS} words`);
  const command: Command = {
    usage: '',
    summary: decode(usage),
    level: 'user',
    takesPayload: true,
    async *run(words, session, payload): AsyncGenerator<Output> {
      const terminal: Terminal = { inbox: new Inbox(() => {}), unsent: '', notify: () => {} };
      const input = Buffer.from((payload ?? []).map((line) => `${line}\n`).join(''), 'latin1');
      terminal.inbox.add(input, 0, input.length);
      terminal.inbox.ended = true;
      const args = [handle(APPLET, terminal), ...path, ...words.takeRest()];
      let fault: string | null = null;
      const job = startJob(script.vm, callee, args, script.timeouts.service, (error) => {
        fault = error;
        terminal.notify();
      });
      try {
        while (!session.closed && (!job.over || terminal.unsent !== '')) {
          if (terminal.unsent === '') await news(script, terminal);
          const raw = terminal.unsent;
          terminal.unsent = '';
          job.wake();
          yield { raw };
        }
      } finally {
        job.cancel();
      }
      if (fault === null) return;
      script.report(`command "${path.join(' ')}": ${fault}`);
      throw new Error(fault);
    },
  };
  return { command };
}

async function news({ clock }: Script, terminal: Terminal): Promise<void> {
  let timer: { cancel(): void } | undefined;
  await new Promise<void>((resolve) => {
    terminal.notify = resolve;
    timer = clock.after(PATIENCE, resolve);
  });
  timer?.cancel();
}
