// Fetches of the credentials in a request, and their check against a user list.
import type { RuleContext, Site } from '../context.js';
import type { Fetch } from '../keyword.js';
import { fromBytes, plain } from './define.js';

interface Login {
  readonly user: string;
  readonly password: string;
}

const BASIC = /^basic +([a-z\d+/]+={0,2})$/i;
const BEARER = /^bearer +(\S.*)$/is;

export function logsInToProxy({ listener, request }: RuleContext): boolean {
  return listener.settings.asHaproxy?.proxyAuthentication === true && request?.isForProxy === true;
}

function credentials(
  context: RuleContext,
  scheme: RegExp,
  header = logsInToProxy(context) ? 'proxy-authorization' : 'authorization',
): string | undefined {
  return scheme.exec(context.request?.headers.get(header) ?? '')?.[1];
}

function loginOf(context: RuleContext): Login | undefined {
  const text = Buffer.from(credentials(context, BASIC) ?? '', 'base64').toString('latin1');
  const colon = text.indexOf(':');
  return colon < 0 ? undefined : { user: text.slice(0, colon), password: text.slice(colon + 1) };
}

/** Declares the use, and returns how to get the groups of the request's user, if the login is good. */
function useList(
  word: string,
  site: Site,
): (context: RuleContext) => readonly string[] | undefined {
  const name = fromBytes(word);
  site.need({ kind: 'userList', name });
  return (context) => {
    const list = context.listener.shared.userLists.get(name);
    // To go on as if it were empty could let through a group that a rule denies.
    if (list === undefined) throw new Error(`there is no user list "${name}"`);
    const login = loginOf(context);
    return login && list.authenticate(login.user, login.password, context.clock);
  };
}

export const authFetches: Fetch[] = [
  {
    names: ['http_auth'],
    args: 'list',
    type: 'bool',
    summary: 'The Basic credentials are those of a user in the list.',
    compile([name], site) {
      const groupsOf = useList(name, site);
      return (context) => {
        if (groupsOf(context) !== undefined) return true;
        return loginOf(context) === undefined ? undefined : false;
      };
    },
  },
  {
    names: ['http_auth_group'],
    args: 'list',
    type: 'str',
    summary: "The name of that user. A condition matches the user's groups instead.",
    compile([name], site) {
      const groupsOf = useList(name, site);
      return {
        one: (context) => groupsOf(context) && loginOf(context)?.user,
        all: (context) => groupsOf(context) ?? [],
      };
    },
  },
  plain(
    'http_auth_user',
    'str',
    'The user in Basic credentials, unchecked.',
    (context) => loginOf(context)?.user,
  ),
  plain('http_auth_pass', 'str', 'The password in them.', (context) => loginOf(context)?.password),
  plain(
    'http_auth_type',
    'str',
    '"Basic" or "Bearer", if there are such credentials.',
    (context) => {
      if (loginOf(context) !== undefined) return 'Basic';
      return credentials(context, BEARER) === undefined ? undefined : 'Bearer';
    },
  ),
  {
    names: ['http_auth_bearer'],
    args: '[header]',
    type: 'str',
    summary: 'The Bearer token in Authorization, or in another header, unchecked.',
    compile([given]) {
      const header = given?.toLowerCase();
      return (context) => credentials(context, BEARER, header);
    },
  },
];
