// Reads haproxy.cfg files, section by section, into the resources of the one model.
import { messageOf } from '../../base/diagnostics.js';
import type { Resource } from '../../model/resource.js';
import { Words } from '../../rules/keyword.js';
import { GLOBAL_KEYWORDS, type CliSocket, type Global } from './global.js';
import { linesOf, textOf, type Line } from './lines.js';
import { PROXY_KEYWORDS, type Inherited, type Proxy } from './proxy.js';
import { readErrorFile, takeStatus, type Pages } from './replies.js';
import { resourcesOf } from './resources.js';
import { takeKeyword } from './values.js';

const PROXY_KINDS = ['defaults', 'frontend', 'backend', 'listen'] as const;
const REFUSED_SECTIONS =
  'acme cache crt-store fcgi-app log-forward log-profile mailers peers program resolvers ring traces userlist'.split(
    ' ',
  );
const SECTIONS = ['global', 'http-errors', ...PROXY_KINDS, ...REFUSED_SECTIONS];

interface Section {
  readonly header: Line;
  readonly lines: Line[];
}

export interface Translation {
  readonly resources: Resource[];
  readonly notices: string[];
  readonly cliSockets: CliSocket[];
}

class Translator {
  readonly notices: string[] = [];
  readonly global: Global = { env: { ...process.env }, cliSockets: [], logTargets: [] };
  readonly proxies: Proxy[] = [];
  readonly withoutEffect = new Set<string>();
  private readonly errorSections = new Map<string, Pages>();
  private readonly defaults: Proxy[] = [];

  constructor(private readonly problems: string[]) {}

  /** Global keywords are read at once, since they can set variables for the lines that follow. */
  split(file: string, text: string): Section[] {
    const sections: Section[] = [];
    for (const line of linesOf(file, text, this.global.env, this.problems, this.notices)) {
      const section = sections.at(-1);
      if (SECTIONS.includes(line.words[0])) sections.push({ header: line, lines: [] });
      else if (section === undefined)
        this.problems.push(`${line.place}  "${line.words[0]}" stands before any section`);
      else if (section.header.words[0] === 'global')
        this.readKeyword(line, GLOBAL_KEYWORDS, this.global);
      else section.lines.push(line);
    }
    return sections;
  }

  /** A proxy may name an http-errors section that comes after it. */
  read(sections: readonly Section[]): void {
    for (const { header, lines } of sections.filter(
      (one) => one.header.words[0] === 'http-errors',
    )) {
      const pages: Pages = new Map();
      const errorfile = (words: Words): unknown =>
        pages.set(takeStatus(words), readErrorFile(words.take('the file')));
      this.errorSections.set(header.words[1], pages);
      for (const line of lines) this.readKeyword(line, { errorfile }, undefined);
    }
    for (const { header, lines } of sections) {
      const kind = PROXY_KINDS.find((one) => one === header.words[0]);
      if (REFUSED_SECTIONS.includes(header.words[0])) {
        this.problems.push(`${header.place}  ${header.words[0]} sections are not supported`);
      } else if (kind !== undefined) {
        this.attempt(header, (words) => {
          const proxy = this.openProxy(kind, words, header.place);
          const { errorSections } = this;
          for (const line of lines)
            this.readKeyword(line, PROXY_KEYWORDS, { proxy, place: line.place, errorSections });
        });
      }
    }
  }

  private openProxy(kind: Proxy['kind'], words: Words, place: string): Proxy {
    words.take('the kind');
    const nameless = kind === 'defaults' && ['from', undefined].includes(words.rest()[0]);
    const name = nameless ? '' : textOf(words.take("the section's name"));
    if (!/^[\w.:-]*$/.test(name))
      throw new Error(`a name has only letters, digits and "-_.:", unlike "${name}"`);
    const parentName = words.accept('from') ? words.take('the name of the defaults') : null;
    const last = kind === 'defaults' ? undefined : this.defaults.at(-1);
    const defaults =
      parentName === null ? last : this.defaults.findLast((one) => one.name === parentName);
    if (parentName !== null && defaults === undefined)
      throw new Error(`there is no defaults section "${parentName}"`);
    if (kind === 'defaults' && Object.keys(defaults?.rules ?? {}).length > 0) {
      throw new Error('defaults cannot inherit from defaults that have rules');
    }
    const blank: Inherited = {
      mode: 'tcp',
      times: {},
      retries: 3,
      serverClose: false,
      serverDefaults: {},
      pages: new Map(),
      log: {},
      logTargets: [],
    };
    const settings = structuredClone(defaults?.settings ?? blank);
    const proxy = {
      kind,
      name,
      place,
      defaults: defaults ?? null,
      settings,
      rules: {},
      redirects: [],
      binds: [],
      switches: [],
      servers: [],
    };
    (kind === 'defaults' ? this.defaults : this.proxies).push(proxy);
    return proxy;
  }

  private readKeyword<C>(
    line: Line,
    table: Record<string, ((words: Words, context: C) => unknown) | null>,
    context: C,
  ): void {
    this.attempt(line, (words) => {
      const [name, apply] = takeKeyword(table, words);
      if (apply !== null) return void apply(words, context);
      this.withoutEffect.add(name);
      while (words.rest().length > 0) words.take('');
    });
  }

  private attempt({ words: all, place }: Line, work: (words: Words) => void): void {
    try {
      const words = new Words(all);
      work(words);
      if (words.rest().length > 0) throw new Error(`unexpected "${words.rest()[0]}"`);
    } catch (error) {
      this.problems.push(`${place}  ${messageOf(error)}`);
    }
  }
}

/** Adds every fault that it finds to `problems`. */
export function translate(
  files: readonly { file: string; text: string }[],
  problems: string[],
): Translation {
  const translator = new Translator(problems);
  translator.read(files.flatMap(({ file, text }) => translator.split(file, text)));
  const { proxies, global, notices, withoutEffect } = translator;
  if (withoutEffect.size > 0)
    notices.push(`accepted, and without effect here: ${[...withoutEffect].join(', ')}`);
  const cliSockets = global.cliSockets.map((socket) => ({ ...socket, timeout: global.cliTimeout }));
  return { resources: resourcesOf(proxies, global, problems), notices, cliSockets };
}
