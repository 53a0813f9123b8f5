// Envoy's dialect: bootstrap files, and its resource types over xDS.
import { loadPart } from '../base/load.js';
import type { Dialect } from '../process/dialect.js';

const RESOURCES_KEY = /(^[ \t]*|")(static|dynamic)(_r|R)esources"?[ \t]*:/m;

export const envoy: Dialect = {
  name: 'envoy',
  format: {
    joinsFiles: false,
    recognizes: (_file, text) => RESOURCES_KEY.test(text),
    translate([{ file, text }], problems) {
      const { translateStatic } = loadPart(() => import('./config/static.js'));
      const notices: string[] = [];
      const resources = translateStatic(text, file, problems, notices);
      return { resources, notices };
    },
  },
};
