// The options that say how a certificate is loaded: those of a crt-store's `load`, which a crt-list has too.
import { generateKeyPairSync } from 'node:crypto';
import { loadPart } from '../../../base/load.js';
import type { Secret } from '../../../model/generated/types.js';
import type { Words } from '../../../rules/keyword.js';
import { parseBounded } from '../../../rules/sample.js';
import { textOf } from '../lines.js';
import type { LineSite } from '../proxy.js';
import { oneOf } from '../values.js';
import { addOcsp, addParts, bundleSecrets, fileAt, loadCertificate, under } from './files.js';
import { SourceTerms } from './sources.js';

const TEXTS = [
  'crt',
  'key',
  'alias',
  'ocsp',
  'issuer',
  'sctl',
  'keytype',
  'bits',
  'curves',
] as const;
const SWITCHES = ['ocsp-update', 'jwt', 'generate-dummy'] as const;

type Texts = Partial<Record<(typeof TEXTS)[number], string>>;

function dummyOf({ keytype = 'RSA', bits = '2048', curves = 'P-384' }: Texts): Secret {
  if (keytype !== 'RSA' && keytype !== 'ECDSA') throw new Error('keytype is RSA or ECDSA');
  const keys =
    keytype === 'RSA'
      ? generateKeyPairSync('rsa', { modulusLength: parseBounded(bits, 1024, 8192) })
      : generateKeyPairSync('ec', { namedCurve: curves });
  return loadPart(() => import('../../../net/tls/issuing.js')).standIn('expired', [], keys);
}

/** Gathers those of one line. */
export class Loading {
  private readonly texts: Texts;
  private readonly switches: Partial<Record<(typeof SWITCHES)[number], boolean>> = {};
  private readonly source = new SourceTerms();

  constructor(
    private readonly bases: { readonly crtBase?: string; readonly keyBase?: string },
    crt?: string,
  ) {
    this.texts = { crt };
  }

  options(words: Words): Record<string, () => unknown> {
    const { texts, switches } = this;
    const options = this.source.options(words);
    for (const name of TEXTS) options[name] = () => (texts[name] = textOf(words.take('the value')));
    for (const name of SWITCHES)
      options[name] = () => (switches[name] = oneOf(words, ['on', 'off']) === 'on');
    return options;
  }

  /** `store` is '' for one with no name. */
  forStore(store: string, site: LineSite): void {
    const { alias } = this.texts;
    const { path, keyPath } = this;
    const isPlain = store === '' && alias === undefined;
    const name = isPlain ? path : `@${store}/${alias ?? this.crt}`;
    if (site.whole.global.tls.secrets.has(name)) throw new Error(`"${name}" is loaded already`);
    this.allowTokens(name, site);
    if (!this.make(name, site)) loadCertificate(name, path, keyPath, site);
    this.addExtras(name, site);
  }

  /** The names of its secrets, of which a bundle has several. They may have been loaded before. */
  forList(site: LineSite): string[] {
    const { path } = this;
    const names = this.make(path, site) ? [path] : bundleSecrets(this.crt, site, this.texts.key);
    for (const name of names) {
      this.allowTokens(name, site);
      this.addExtras(name, site);
    }
    return names;
  }

  private get crt(): string {
    if (this.texts.crt === undefined) throw new Error('give a crt');
    return this.texts.crt;
  }

  private get path(): string {
    return under(this.bases.crtBase, this.crt);
  }

  private get keyPath(): string | undefined {
    return this.texts.key && under(this.bases.keyBase, this.texts.key);
  }

  /** False if it is simply to be read from its file. */
  private make(name: string, site: LineSite): boolean {
    const { path, keyPath } = this;
    if (this.source.load({ name, path, keyPath }, site) !== undefined) return true;
    if (!this.switches['generate-dummy']) return false;
    addParts(name, dummyOf(this.texts), site);
    return true;
  }

  private allowTokens(name: string, site: LineSite): void {
    if (this.switches.jwt) addParts(name, { jwt: 'on' }, site);
  }

  private addExtras(name: string, site: LineSite): void {
    const { ocsp, issuer, sctl } = this.texts;
    const fileOf = (given?: string): string | undefined =>
      given && fileAt(under(this.bases.crtBase, given), site);
    const update = this.switches['ocsp-update'];
    const earlier = site.whole.global.tls.secrets.get(name)?.value.ocsp?.update;
    if (update !== undefined && earlier === !update)
      throw new Error(`"${name}" has another ocsp-update on an earlier line`);
    if (sctl !== undefined) site.whole.withoutEffect.add('sctl');
    addOcsp(name, { responseFile: fileOf(ocsp), issuerFile: fileOf(issuer), update }, site);
  }
}
