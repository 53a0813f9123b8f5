// haproxy.cfg as a format of configuration file.
import { loadPart } from '../base/load.js';
import type { FileFormat } from '../config/formats.js';
import type { Translation } from './config/translate.js';

const SECTION = /^[ \t]*(global|defaults|frontend|backend|listen)([ \t][^:\n]*)?$/m;

export const haproxyFormat: FileFormat<Translation> = {
  joinsFiles: true,
  recognizes(file, text) {
    if (/\.(ya?ml|json)$/i.test(file)) return false;
    return /\.cfg$/i.test(file) || SECTION.test(text);
  },
  translate(files, problems) {
    const { translate } = loadPart(() => import('./config/translate.js'));
    const translation = translate(files, problems);
    return { ...translation, opensSockets: translation.global.cliSockets.length > 0 };
  },
};
