// A value with the place of the line that gave it.

export interface Placed<T> {
  readonly value: T;
  readonly place: string;
}
