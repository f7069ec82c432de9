defaults: [erm, _self_]
name: groupdro
