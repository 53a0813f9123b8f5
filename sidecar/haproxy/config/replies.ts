// Error files, and replies that name files. Their content is written into the rule, which can then be pushed.
import { readBytes, unmarked } from '../../base/text.js';
import { MUX_FIELDS } from '../../rules/actions/headers.js';
import type { Words } from '../../rules/keyword.js';
import { parseBounded } from '../../rules/sample.js';
import { hasHtmlPage } from '../../stream/html-pages.js';
import { resolvePath } from './global/paths.js';
import { textOf } from './lines.js';
import type { LineSite, Pages, SectionKind } from './proxy.js';

/** With every byte escaped, it still fits a rule. */
const MAX_FILE_BYTES = 250_000;

function readSmall(word: string, { whole, place }: LineSite): Buffer {
  return readBytes(resolvePath(whole.global, textOf(word), place), MAX_FILE_BYTES);
}

/** A file that holds a whole HTTP response, or nothing. */
export function readErrorFile(word: string, site: LineSite): string[] {
  const text = unmarked(readSmall(word, site)).toString('latin1');
  if (text === '') return [];
  const end = /\r?\n\r?\n|\r?\n?$/.exec(text) as RegExpExecArray;
  const [first, ...lines] = text.slice(0, end.index).split(/\r?\n/);
  const status = /^HTTP\/1\.[01] (\d{3}) ?(.*)$/.exec(first);
  if (status === null) throw new Error(`${textOf(word)} does not start with an HTTP status line`);
  const fields = lines.flatMap((line) => {
    const [, name, value] = /^([^:]*):?[ \t]*(.*)$/.exec(line) as string[];
    return MUX_FIELDS.has(name.toLowerCase())
      ? []
      : ['hdr', name, value.trimEnd().replaceAll('%', '%%')];
  });
  const head = text.slice(0, end.index);
  const body = text.slice(end.index + end[0].length);
  const legacy = first.startsWith('HTTP/1.0');
  const persists = legacy
    ? /^connection:.*keep-alive/im.test(head)
    : !/^connection:.*close/im.test(head);
  const length = /^content-length:(.*)/im.exec(head)?.[1];
  const isFramed = length !== undefined;
  if (/^transfer-encoding:/im.test(head)) throw new Error(`${textOf(word)} cannot be in chunks`);
  if (isFramed && Number(length) !== body.length)
    throw new Error(
      `the body of ${textOf(word)} has ${body.length} bytes, and not its Content-Length`,
    );
  return [
    'status',
    status[1],
    'reason',
    status[2],
    ...fields,
    'string',
    body,
    ...(legacy ? ['http-1.0'] : []),
    ...(persists && isFramed ? [] : ['close']),
  ];
}

export function takeStatus(words: Words): number {
  return checkPageStatus(parseBounded(words.take('the status'), 200, 599));
}

export function checkPageStatus(status: number): number {
  if (!hasHtmlPage(status)) throw new Error(`the proxy has no page for the status ${status}`);
  return status;
}

export function pagesNamed(name: string, sections: ReadonlyMap<string, Pages>): Pages {
  const pages = sections.get(name);
  if (pages === undefined) throw new Error(`there is no http-errors section "${name}"`);
  return pages;
}

const VALUES_TAKEN: Record<string, number | undefined> = { hdr: 2, 'default-errorfiles': 0 };

/** A reply's options with every file read in. `page` is a whole response, if they name one. */
export function takeReply(
  words: Words,
  defaultStatus: number,
  site: LineSite,
): { status: number; options: string[]; page?: string[] } {
  const options: string[] = [];
  let status = defaultStatus;
  let findPage: () => string[] | undefined = () => undefined;
  while (!words.atCondition) {
    const option = words.take('an option');
    const values = Array.from({ length: VALUES_TAKEN[option] ?? 1 }, () =>
      words.take(`the value of "${option}"`),
    );
    if (option === 'status' || option === 'deny_status') status = parseBounded(values[0], 200, 599);
    else if (option === 'errorfile') findPage = () => readErrorFile(values[0], site);
    else if (option === 'errorfiles')
      findPage = () =>
        pagesNamed(values[0], site.whole.errorSections).get(status) ?? [
          'status',
          String(status),
          'default-errorfiles',
        ];
    else if (option.endsWith('file'))
      options.push(
        option.replace(/file$/, 'string'),
        readSmall(values[0], site).toString('latin1'),
      );
    else options.push(option, ...values);
  }
  return { status, options, page: findPage() };
}

export const errorSection: SectionKind = (header, { whole }) => {
  const pages: Pages = new Map();
  whole.errorSections.set(header.take("the section's name"), pages);
  return {
    errorfile: (words, site) =>
      pages.set(takeStatus(words), readErrorFile(words.take('the file'), site)),
  };
};
