// The extensions of this build. To leave one out, delete its line and its folder.
export { acme } from '../extensions/acme/index.js';
export { fastcgi } from '../extensions/fastcgi/index.js';
export { lua } from '../extensions/lua/index.js';
export { modules } from '../extensions/modules/index.js';
export { sds } from '../extensions/sds/index.js';
export { spoe } from '../extensions/spoe/index.js';
