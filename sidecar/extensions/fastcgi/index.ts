// Servers that speak FastCGI.
import { loadPart } from '../../base/load.js';
import type { Extension } from '../extension.js';

const application = () => loadPart(() => import('./filter.js'));

export const fastcgi: Extension = {
  protocols: {
    fastcgi: {
      title: 'FastCGI',
      alpn: 'fcgi',
      open: (plan) => application().openMux(plan),
      filter: (spec, site) => application().create(spec, site),
    },
  },
  haproxy: () => loadPart(() => import('./haproxy.js')).fastcgi,
};
