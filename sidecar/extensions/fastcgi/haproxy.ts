// haproxy.cfg's `fcgi-app` section, and the lines that use one.
import type { Feature } from '../../haproxy/config/features/feature.js';
import type { TargetLine } from '../../haproxy/config/gathered/logs.js';
import { textOf } from '../../haproxy/config/lines.js';
import { takeTargetLine, targetsOf } from '../../haproxy/config/logs/targets.js';
import { only, type ProxyKeyword, type Whole } from '../../haproxy/config/proxy.js';
import type { FastcgiApp } from '../../model/generated/types.js';
import type { Words } from '../../rules/keyword.js';
import { joinWords } from '../../rules/syntax.js';

interface Section {
  readonly app: FastcgiApp;
  readonly log: TargetLine[];
}

function sectionsOf({ global }: Whole): Map<string, Section> {
  global.features.fastcgi ??= new Map();
  return global.features.fastcgi as Map<string, Section>;
}

function takeCondition(words: Words): string | undefined {
  return joinWords(words.takeRest()) || undefined;
}

const useApp: ProxyKeyword = only(['backend', 'listen'], (words, { proxy, whole }) => {
  const name = words.take("the application's name");
  const { features, cluster } = proxy.settings;
  const section = sectionsOf(whole).get(name);
  if (section === undefined) throw new Error(`there is no fcgi-app section "${name}"`);
  features.fastcgi ??= name;
  if (features.fastcgi !== name) throw new Error('a backend has only one fcgi-app');
  cluster.fastcgi = section.app;
});

export const fastcgi: Feature = {
  sections: {
    'fcgi-app'(header, { whole, place }) {
      const name = header.take("the application's name");
      const app: FastcgiApp = {};
      const log: TargetLine[] = [];
      if (sectionsOf(whole).has(name)) throw new Error(`the fcgi-app "${name}" is already defined`);
      sectionsOf(whole).set(name, { app, log });
      whole.finishers.push(() => {
        if (app.docroot === undefined) throw new Error(`${place}  an fcgi-app needs a docroot`);
        app.stderrLog = targetsOf(log, 'local', whole).map(({ value }) => value);
        app.logTag = whole.global.log.tag ?? 'haproxy';
        return [];
      });
      return {
        acl: (words) => (app.acls ??= []).push(joinWords(words.takeRest())),
        docroot: (words) => (app.docroot = textOf(words.take('the path'))),
        index: (words) => (app.index = textOf(words.take("the script's name"))),
        'path-info': (words) => (app.pathInfo = textOf(words.take('the expression'))),
        'log-stderr': (words, site) => log.push(takeTargetLine(words, site.place)),
        'pass-header': (words) => {
          const field = { name: words.take("the field's name"), condition: takeCondition(words) };
          // These two are parameters already.
          if (!/^content-(type|length)$/i.test(field.name)) (app.passHeaders ??= []).push(field);
        },
        'set-param': (words) =>
          (app.params ??= []).push({
            name: words.take("the parameter's name"),
            value: textOf(words.take('the format')),
            condition: takeCondition(words),
          }),
        'option keep-conn': () => delete app.closeConnections,
        'no option keep-conn': () => (app.closeConnections = true),
        // A connection has one request at a time, which every application allows.
        'option get-values': null,
        'no option get-values': null,
        'option mpxs-conns': null,
        'no option mpxs-conns': null,
        'option max-reqs': null,
      };
    },
  },
  serverProtocols: { fcgi: 'fastcgi' },
  proxyKeywords: { 'use-fcgi-app': useApp, 'filter fcgi-app': useApp },
  finish({ settings, servers, place }, { problems }) {
    if (settings.cluster.fastcgi !== undefined) {
      if (settings.mode !== 'http') problems.push(`${place}  use-fcgi-app needs mode http`);
      if (settings.cluster.oddHeaderNames === 'preserve')
        settings.cluster.fastcgi = { ...settings.cluster.fastcgi, passOddNames: true };
      return;
    }
    for (const server of servers.filter(({ value }) => value.transport?.protocol === 'fastcgi'))
      problems.push(`${server.place}  "proto fcgi" needs use-fcgi-app in its backend`);
  },
};
