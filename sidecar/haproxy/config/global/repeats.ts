// The global settings that keep their first value.

/** By keyword: what it sets. */
const SET_ONCE = new Map([
  ['chroot', 'chroot'],
  ['gid', 'the group'],
  ['group', 'the group'],
  ['maxconn', 'maxconn'],
  ['pidfile', 'pidfile'],
  ['uid', 'the user'],
  ['ulimit-n', 'ulimit-n'],
  ['user', 'the user'],
]);

export class Repeats {
  private readonly places = new Map<string, string>();

  /** A warning, if the line is to be passed over. */
  follow(keyword: string, place: string): string | undefined {
    const setting = SET_ONCE.get(keyword);
    if (setting === undefined) return undefined;
    const first = this.places.get(setting);
    if (first !== undefined) return `this line has no effect, since ${first} has set ${setting}`;
    this.places.set(setting, place);
    return undefined;
  }
}
