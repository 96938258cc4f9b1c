export const MISBEHAVIOURS = ['silent', 'lie', 'stale', 'equivocate', 'misroute'] as const;

export type Misbehaviour = (typeof MISBEHAVIOURS)[number];
