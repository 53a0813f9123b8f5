// haproxy.cfg's `mailers` section, and the `email-alert` keywords.
import type { EmailAlert } from '../../model/generated/types.js';
import { LOG_LEVELS } from '../../rules/sample.js';
import type { Words } from '../../rules/keyword.js';
import type { Feature } from './features/feature.js';
import { textOf } from './lines.js';
import { setting, type Proxy, type ProxyKeyword, type Whole } from './proxy.js';
import { addressesOf, oneOf, takeTime } from './values.js';

type Section = { mailers: string[]; mailerNames: string[]; timeout?: number };
type Given = Partial<Record<'from' | 'to' | 'level' | 'mailers' | 'myhostname', string>>;

function sectionsOf({ global }: Whole): Map<string, Section> {
  return (global.features.mailers ??= new Map()) as Map<string, Section>;
}

function keyword(key: keyof Given): ProxyKeyword {
  const take = (words: Words): string =>
    key === 'level' ? oneOf(words, LOG_LEVELS) : textOf(words.take('the value'));
  return setting(
    ({ features }, words) => (((features.emailAlert ??= {}) as Given)[key] = take(words)),
  );
}

export function emailAlertOf({ settings, place }: Proxy, whole: Whole): EmailAlert | undefined {
  const given = settings.features.emailAlert as Given | undefined;
  if (given === undefined) return undefined;
  const { from, to, level, mailers, myhostname } = given;
  if (from === undefined || to === undefined || mailers === undefined) {
    whole.notices.push(`${place}  no mail is sent without email-alert from, to and mailers`);
    return undefined;
  }
  const section = sectionsOf(whole).get(mailers);
  if (section === undefined)
    whole.problems.push(`${place}  there is no mailers section "${mailers}"`);
  return section && { ...section, from, to: [to], level, hostname: myhostname };
}

export const mailers: Feature = {
  sections: {
    mailers(header, { whole }) {
      const name = textOf(header.take("the section's name"));
      if (sectionsOf(whole).has(name)) throw new Error(`there are mailers "${name}" already`);
      const section: Section = { mailers: [], mailerNames: [] };
      sectionsOf(whole).set(name, section);
      return {
        mailer(words) {
          const mailer = textOf(words.take("the mailer's name"));
          for (const address of addressesOf(words.take('the address'))) {
            section.mailers.push(address);
            section.mailerNames.push(mailer);
          }
        },
        'timeout mail': (words) => (section.timeout = takeTime(words)),
      };
    },
  },
  proxyKeywords: Object.fromEntries(
    (['from', 'to', 'level', 'mailers', 'myhostname'] as const).map((key) => [
      `email-alert ${key}`,
      keyword(key),
    ]),
  ),
};
