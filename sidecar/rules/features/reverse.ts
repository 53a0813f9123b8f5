// The action that hands a client's connection to a reverse server.
import { ATTACHMENTS } from '../../http/attachments.js';
import { splitServerName } from '../../model/resource.js';
import { andGoOn } from '../actions/rewrites.js';
import type { Step } from '../context.js';
import type { ActionSite, Words } from '../keyword.js';
import { toText } from '../sample.js';
import type { RuleFeature } from './feature.js';

export const reverse: RuleFeature = {
  actions: [
    {
      names: ['attach-srv'],
      args: 'cluster/server [name expression]',
      summary: 'Gives an HTTP/2 connection to a reverse server, whose requests then go over it.',
      phases: ['connection'],
      compile(words: Words, site: ActionSite): Step {
        if (site.origin !== 'tcp-req-sess') throw new Error('this action needs a session rule');
        const server = words.take('the server');
        if (splitServerName(server).includes(''))
          throw new Error(`"${server}" must have the form cluster/server`);
        const name = words.accept('name') ? site.expression(words.take('the expression')) : null;
        return andGoOn((context) => {
          ATTACHMENTS.set(context.session, { server, name: toText(name?.(context) ?? '') });
        });
      },
    },
  ],
  fetches: [],
  converters: [],
};
