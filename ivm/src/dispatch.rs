//! Finds the operators that a change concerns, through an index on label or type, property and constant.
//! A write pays nothing for a view that it cannot touch.

use foldhash::HashMap;
use retegraph_query::plan::expr::Attribute;
use retegraph_storage::{
    ChangeSet, ElementChange, Entity, Graph, Name, Names, NodeId, RelationshipId, Result, Token, Value,
};
use smallvec::SmallVec;

/// The changes that an operator wants to hear of.
#[derive(Clone, Debug)]
pub struct Watch {
    pub entity: Entity,
    /// The label or type that the element must have, before or after.
    pub label: Option<Name>,
    pub trigger: Trigger,
}

#[derive(Clone, Debug)]
pub enum Trigger {
    /// The element was created or deleted.
    Existence,
    Labels,
    Property(Name),
    AnyProperty,
    /// Any change, as long as the element, or an end of it, has this value before or after.
    Constant(Place, Name, Value),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Place {
    Itself,
    Start,
    End,
}

impl Trigger {
    /// What changes an attribute of an element that stays.
    pub fn of(attribute: &Attribute) -> Self {
        match attribute {
            Attribute::Property(key) => Self::Property(key.clone()),
            Attribute::Properties => Self::AnyProperty,
            _ => Self::Labels,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Event {
    Existence,
    Labels,
    Property(Token),
    AnyProperty,
}

/// Operators, by their slot in the network. One that watches the same thing twice stands twice.
type Listeners = Vec<usize>;

#[derive(Default)]
struct Bucket {
    by_event: HashMap<Event, Listeners>,
    by_constant: HashMap<(Place, Token), HashMap<Value, Listeners>>,
}

#[derive(Default)]
pub struct Dispatcher {
    /// By entity, then by label or type.
    buckets: [HashMap<Option<Token>, Bucket>; 2],
}

/// A watch with its names interned.
#[derive(Clone)]
pub struct Subscription(Entity, Option<Token>, Topic);

#[derive(Clone)]
enum Topic {
    Event(Event),
    Constant((Place, Token), Value),
}

impl Watch {
    pub fn resolve(&self, names: &Names) -> Result<Subscription> {
        let topic = match &self.trigger {
            Trigger::Existence => Topic::Event(Event::Existence),
            Trigger::Labels => Topic::Event(Event::Labels),
            Trigger::AnyProperty => Topic::Event(Event::AnyProperty),
            Trigger::Property(key) => Topic::Event(Event::Property(key.intern(names)?)),
            Trigger::Constant(place, key, value) => Topic::Constant((*place, key.intern(names)?), value.canonical()),
        };
        Ok(Subscription(self.entity, self.label.as_ref().map(|label| label.intern(names)).transpose()?, topic))
    }
}

impl Dispatcher {
    pub fn subscribe(&mut self, slot: usize, Subscription(entity, label, topic): Subscription) {
        let bucket = self.buckets[entity as usize].entry(label).or_default();
        match topic {
            Topic::Event(event) => bucket.by_event.entry(event).or_default().push(slot),
            Topic::Constant(key, value) => {
                bucket.by_constant.entry(key).or_default().entry(value).or_default().push(slot)
            }
        }
    }

    pub fn unsubscribe(&mut self, slot: usize, Subscription(entity, label, topic): &Subscription) {
        fn remove<K: std::hash::Hash + Eq>(map: &mut HashMap<K, Listeners>, key: &K, slot: usize) {
            if map.get_mut(key).is_some_and(|listeners| {
                listeners.retain(|other| *other != slot);
                listeners.is_empty()
            }) {
                map.remove(key);
            }
        }
        let buckets = &mut self.buckets[*entity as usize];
        let Some(bucket) = buckets.get_mut(label) else { return };
        match topic {
            Topic::Event(event) => remove(&mut bucket.by_event, event, slot),
            Topic::Constant(key, value) => {
                bucket.by_constant.get_mut(key).into_iter().for_each(|by_value| remove(by_value, value, slot));
                bucket.by_constant.retain(|_, by_value| !by_value.is_empty());
            }
        }
        if bucket.by_event.is_empty() && bucket.by_constant.is_empty() {
            buckets.remove(label);
        }
    }

    /// Calls `notify` with each operator and each changed element that it watches, perhaps more than once in a row.
    pub fn dispatch(&self, changes: &ChangeSet, notify: &mut impl FnMut(usize, Entity, u32)) {
        for entity in [Entity::Node, Entity::Relationship] {
            if !self.buckets[entity as usize].is_empty() {
                changes.elements(entity).for_each(|change| self.dispatch_element(changes, &change, notify));
            }
        }
    }

    fn dispatch_element(
        &self,
        changes: &ChangeSet,
        change: &ElementChange,
        notify: &mut impl FnMut(usize, Entity, u32),
    ) {
        let ElementChange { entity, id, .. } = *change;
        let buckets = &self.buckets[entity as usize];
        let events = events_of(change);
        for (graph, labels) in [changes.old, changes.new].into_iter().zip(&change.labels) {
            let Some(labels) = labels else { continue };
            for bucket in labels.iter().copied().map(Some).chain([None]).filter_map(|label| buckets.get(&label)) {
                let on_events = events.iter().filter_map(|event| bucket.by_event.get(event));
                let on_constants = (bucket.by_constant.iter()).filter_map(|((place, key), by_value)| {
                    by_value.get(&value_at(graph, entity, id, *place, *key)?.canonical())
                });
                on_events.chain(on_constants).flatten().for_each(|slot| notify(*slot, entity, id));
            }
        }
    }
}

fn events_of(change: &ElementChange) -> SmallVec<[Event; 4]> {
    let mut events: SmallVec<[Event; 4]> = change.keys.iter().copied().map(Event::Property).collect();
    if change.is_replaced || !events.is_empty() {
        events.push(Event::AnyProperty);
    }
    if !change.stays() {
        events.push(Event::Existence);
    }
    if change.is_replaced || matches!(&change.labels, [Some(old), Some(new)] if old != new) {
        events.push(Event::Labels);
    }
    events
}

fn value_at(graph: &Graph, entity: Entity, id: u32, place: Place, key: Token) -> Option<Value> {
    let of_end = |node: NodeId| graph.stored_value(Entity::Node, node.0, key);
    match place {
        Place::Itself => graph.stored_value(entity, id, key),
        Place::Start => of_end(graph.header(RelationshipId(id))?.start),
        Place::End => of_end(graph.header(RelationshipId(id))?.end),
    }
}
